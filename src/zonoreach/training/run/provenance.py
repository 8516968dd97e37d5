"""Which code made a run."""

import platform
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import zonoreach

_LIBRARIES = ("torch", "pytorch-lightning", "numpy", "scipy", "onnxruntime")


def provenance() -> dict[str, Any]:
    """Return the versions, and the commits of zonoreach's clone and of the working folder."""
    clone = Path(zonoreach.__file__).resolve().parents[2]
    return {
        "version": zonoreach.__version__,
        "commit": _commit(clone) if (clone / "src" / "zonoreach").is_dir() else None,
        "working_folder_commit": _commit(Path.cwd()),
        "libraries": {"python": platform.python_version(), **_libraries()},
    }


@cache
def _libraries() -> dict[str, str | None]:
    def version(name: str) -> str | None:
        try:
            return metadata.version(name)
        except metadata.PackageNotFoundError:  # under another name, such as onnxruntime-gpu
            return None

    return {name: version(name) for name in _LIBRARIES}


def _commit(folder: Path) -> str | None:
    """Return the commit, with "-dirty" if a tracked file has changed; None without one or git."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(folder), *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL, timeout=10)

    try:
        commit = git("rev-parse", "HEAD").strip()
        changes = git("status", "--porcelain", "--untracked-files=no")
        return f"{commit}-dirty" if changes else commit
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
