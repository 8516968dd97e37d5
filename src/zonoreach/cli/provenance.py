"""What an answer was made from, so that a reviewer can tell whether it still applies."""

import hashlib
import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from zonoreach import __version__
from zonoreach.cli.options import Options

_SETTINGS = ("controller", "backup", "requirements")  # small files, which are quoted too
_MOST_QUOTED = 20_000  # bytes of each


def provenance(command: str, options: Options, sources: Sequence[str]) -> dict[str, Any]:
    """Record the date, version and command, and a checksum of the predictor and each file."""
    from zonoreach.predictor.stored.folder import description_in

    paths = {key: path for key in ("predictor", *sources) if (path := options.path(key))}
    paths["predictor"] = description_in(paths["predictor"])  # it holds its arrays' checksum
    arguments = [f"{key}={value}" for key, value in options.family("").items()]
    return {
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "version": __version__,
        "command": shlex.join(["zonoreach", command, *arguments]),
        "files": {key: _file(path, quoted=key in _SETTINGS) for key, path in paths.items()},
    }


def written(path: Path, content: bytes) -> dict[str, Any]:
    """Return the entry of `files` for a file that the command itself writes."""
    return {"path": str(path), "sha256": hashlib.sha256(content).hexdigest()}


def _file(path: Path, *, quoted: bool) -> dict[str, Any]:
    """Return a file's entry. A pipe can be read only once, so it gets no checksum."""
    entry: dict[str, Any] = {"path": str(path), "sha256": None}
    if path.is_file():
        with path.open("rb") as file:
            if quoted:
                text = file.read(_MOST_QUOTED).decode("utf-8-sig", errors="replace")
                entry["text"] = f"{text}\n… (cut)" if file.read(1) else text
                file.seek(0)
            entry["sha256"] = hashlib.file_digest(file, "sha256").hexdigest()
    return entry
