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
    """Versions, and the commits of zonoreach's own clone and of the folder that the user is in."""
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
    """With "-dirty" if a tracked file has changed. None outside a repository, or without git."""

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", "-C", str(folder), *arguments]
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL, timeout=10)

    try:
        commit = git("rev-parse", "HEAD").strip()
        return commit + "-dirty" * bool(git("status", "--porcelain", "--untracked-files=no"))
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
