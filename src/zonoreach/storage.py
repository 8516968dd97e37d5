"""Writing files so that a crash leaves the old content or the new, never a part."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, through a temporary file on the same file system."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # it names the temporary file, or on a full disk none
        raise _error_about(path, error) from error
    finally:
        partial.unlink(missing_ok=True)


def _error_about(path: Path, error: OSError) -> OSError:
    return OSError(error.errno, error.strerror, str(path))


@contextmanager
def all_or_nothing() -> Iterator[Callable[[Path], Path]]:
    """Write several files, of which none appears unless all can.

    Yields a function that maps a path to the draft to write in its place. The drafts of one
    folder share a temporary folder, and any other file written there is moved into place too.
    """
    drafts: dict[Path, Path] = {}
    with ExitStack() as stack:

        def scratch(folder: Path) -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory(".partial", ".", folder)))

        def draft(path: Path) -> Path:
            if path.parent not in drafts:
                path.parent.mkdir(parents=True, exist_ok=True)
                drafts[path.parent] = scratch(path.parent)
            return drafts[path.parent] / path.name

        try:
            yield draft
        except OSError as error:
            failed = Path(error.filename or "")
            for folder, draft_folder in drafts.items():
                if failed.is_relative_to(draft_folder):
                    raise _error_about(folder / failed.relative_to(draft_folder), error) from error
            raise
        with ExitStack() as undo:  # if one move fails, the earlier ones are reversed
            for folder, draft_folder in drafts.items():
                backups = scratch(folder)
                for new in sorted(draft_folder.iterdir()):
                    path = folder / new.name
                    old = Path(shutil.copy2(path, backups)) if path.is_file() else None
                    new.replace(path)
                    if old is None:
                        undo.callback(path.replace, new)
                    else:
                        undo.callback(old.replace, path)
            undo.pop_all()


def plain(value: Any) -> Any:
    """Convert `value` to JSON's types. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def dotted(config: dict[Any, Any], prefix: str = "") -> dict[str, str]:
    """Flatten a nested config into dotted keys, with each value as JSON text."""
    flat: dict[str, str] = {}
    for key, value in config.items():
        if isinstance(value, dict) and value:
            flat |= dotted(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = json.dumps(value, default=str, ensure_ascii=False)
    return flat


def write_json(path: Path, value: Any) -> None:
    """Write strict JSON, atomically."""
    write_atomically(path, json.dumps(plain(value), indent=1, ensure_ascii=False) + "\n")
