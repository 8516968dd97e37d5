"""Finding files, telling their format, and opening them as tables."""

import glob
import io
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from zonoreach.data.logs import records
from zonoreach.data.logs.grid import Grid
from zonoreach.data.logs.matrices import Matrices, load_mat, load_numpy
from zonoreach.data.logs.records import ReadOptions, check_size
from zonoreach.data.logs.table import Table
from zonoreach.data.logs.text import open_text
from zonoreach.data.logs.workbook import open_workbook
from zonoreach.errors import InputError

_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".mat", ".npz", ".npy")
_CHUNK = 1 << 16
_POLL_SECONDS = 0.1
_BINARY = (b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY", b"\x89HDF")
_MAT = re.compile(rb"MATLAB \d\.\d MAT-file")
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"PAR1\x15": "a Parquet file. Save it as CSV or npz",
    b"%PDF": "a PDF document. Export the data as CSV",
    b"# Created by Octave": "in Octave's text format. Save it again with save -v7",
}


class Restarted(Exception):
    """The followed file was truncated or replaced."""


def _natural(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _expand(entry: str | Path) -> list[Path]:
    if not isinstance(entry, str | Path) or not str(entry).strip():
        raise InputError(f"{entry!r} is not a path. Give a file, a folder or a pattern.")
    path = Path(os.path.expanduser(entry))  # noqa: PTH111 (Path raises on an unknown user)
    if path.is_dir():
        found = [
            file
            for file in path.iterdir()
            if file.suffix.lower() in _SUFFIXES and file.stem.lower() not in ("readme", "license")
        ]
        problem = f"The folder {path} holds no {', '.join(_SUFFIXES)} file. Name the files."
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        problem = f"No file matches {path}. Check the pattern; the folder is {Path.cwd()}."
    else:
        return [path]
    # Hidden files and Excel's lock files lie beside the real ones.
    found = [file for file in found if file.is_file() and not file.name.startswith((".", "~$"))]
    if not found:
        raise InputError(problem)
    return sorted(sorted(found), key=_natural)


def list_files(path: str | Path | Sequence[str | Path]) -> list[Path]:
    """The files that paths, folders and patterns stand for, each once."""
    entries = [path] if isinstance(path, str) or not isinstance(path, Sequence) else path
    files: dict[tuple[int, int], Path] = {}
    for entry in entries:
        with _reading(str(entry)):
            for file in _expand(entry):
                status = file.stat()
                if (identity := (status.st_dev, status.st_ino)) in files:
                    raise InputError(
                        f"{file} is given twice (also as {files[identity]}). Give each file once."
                    )
                files[identity] = file
    if not files:
        raise InputError("No log file is given. Give a file, a folder or a pattern.")
    return list(files.values())


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(
            f"{source} does not exist. Check the path; the current folder is {Path.cwd()}."
        ) from None
    except OSError as error:
        reason = error.strerror or type(error).__name__
        raise InputError(f"{source} cannot be read ({reason}). Give a readable file.") from None


def _chunks(file: BinaryIO, follow: Path | None) -> Iterator[bytes]:
    """Whatever bytes there are, without waiting for a buffer to fill."""
    read = getattr(file, "read1", file.read)
    while True:
        if chunk := read(_CHUNK):
            yield chunk
        elif follow is None:
            return
        else:
            try:
                now = follow.stat()
            except FileNotFoundError:  # between a rotation and the new file
                now = os.fstat(file.fileno())
            if not os.path.samestat(now, os.fstat(file.fileno())) or now.st_size < file.tell():
                raise Restarted
            time.sleep(_POLL_SECONDS)


def _check_length(path: Path) -> None:
    """Refuse a text file with too many lines before any of them is parsed."""
    if path.is_file() and path.stat().st_size > 2 * records.MAX_ROWS:
        with path.open("rb") as file:
            lines = -records.MAX_ROWS // 1000  # titles and names are no rows
            while chunk := file.read(1 << 22):
                lines += chunk.count(b"\n")
                check_size(str(path), rows=lines)


def _open_binary(
    file: BinaryIO, start: bytes, source: str, options: ReadOptions, wanted: Sequence[str]
) -> Table:
    if start.startswith(b"\x93NUMPY"):
        return Matrices(source, options, load_numpy(file, source), wanted)
    if not start.startswith(b"PK"):
        return Matrices(source, options, load_mat(file, source), wanted)
    try:
        members = zipfile.ZipFile(file).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError(f"{source} is damaged or cut short. Save or copy it again.") from None
    file.seek(0)
    if all(member.endswith(".npy") for member in members):
        return Matrices(source, options, load_numpy(file, source), wanted)
    if "[Content_Types].xml" not in members:
        raise InputError(f"{source} is an archive, but not xlsx or npz. Save the data as CSV.")
    return open_workbook(file, source, options, wanted)


@contextmanager
def open_table(
    origin: str | Path | BinaryIO,
    options: ReadOptions,
    wanted: Sequence[str],
    *,
    ready: Callable[[Grid], bool] | None = None,
    follow: bool = False,
) -> Iterator[Table]:
    """The table in a file, whose format is told by its content.

    The `wanted` names help to find the header, the sheet and the code page. With `ready`, text is
    treated as a live stream of any length.
    """
    path = Path(os.path.expanduser(origin)) if isinstance(origin, str | Path) else None  # noqa: PTH111
    name = str(getattr(origin, "name", "<stdin>")) if path is None else str(path)
    source = "standard input" if name in ("<stdin>", "0") else name
    with _reading(source), ExitStack() as stack:
        file = (
            stack.enter_context(Path(name).open("rb")) if isinstance(origin, str | Path) else origin
        )
        regular = path is not None and path.is_file()
        chunks = _chunks(file, path if follow and regular else None)
        start = b""
        while len(start) < 20 and b"\n" not in start and (chunk := next(chunks, b"")):
            start += chunk
        for magic, advice in _FOREIGN.items():
            if start.startswith(magic):
                raise InputError(f"{source} is {advice}.")
        old_mat = name.lower().endswith(".mat") and b"\0" in start[:4]
        if start.startswith(_BINARY) or _MAT.match(start) or old_mat:
            if regular:
                file.seek(0)
            else:
                file = io.BytesIO(start + file.read())
            yield _open_binary(file, start, source, options, wanted)
        else:
            if path is not None and ready is None:
                _check_length(path)
            yield open_text(chain([start], chunks), source, options, wanted, ready)
