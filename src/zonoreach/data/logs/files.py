"""Finding files, telling their format, and opening them as tables."""

import glob
import gzip
import io
import os
import re
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path, PurePath
from typing import Any, BinaryIO

from zonoreach.data.logs import fields, records
from zonoreach.data.logs.formats import hdf5, modelica, tdms
from zonoreach.data.logs.grid import Grid
from zonoreach.data.logs.matrices import Matrices
from zonoreach.data.logs.records import ReadOptions, check_size, chosen_sheet, refusing_damage
from zonoreach.data.logs.table import Table
from zonoreach.data.logs.text import open_text
from zonoreach.data.logs.workbook import open_workbook
from zonoreach.errors import InputError

_ARRAY_SUFFIXES = (".mat", ".npz", ".npy", ".h5", ".hdf5", ".tdms")
PACKED = (".gz", ".zip", ".xlsx", ".xlsm", ".parquet", *_ARRAY_SUFFIXES)
_JSON = (".json", ".jsonl", ".ndjson")
_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", *_JSON, *PACKED)
_CHUNK = 1 << 16
_POLL_SECONDS = 0.1
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b"
_PARQUET = b"PAR1\x15"
# Version 4 has five numbers, in either byte order: type, rows, columns, 0 or 1, length of the name.
_MAT4 = rb"[\0-4]\0{3}.{8}[\0\1]\0{3}[^\0]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[^\0]"
_ARRAYS = {
    rb"\x93NUMPY": fields.npy_fields,
    rb"\x89HDF|MATLAB 7\.3": hdf5.hdf5_fields,
    rb"MATLAB \d\.\d MAT-file|" + _MAT4: fields.mat_fields,
    rb"TDSm.\0": tdms.tdms_fields,
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    rb"BZh91AY|\xfd7zXZ|7z\xbc\xaf|\(\xb5/\xfd": "packed, but not by gzip or zip. Unpack it first",
    rb"%PDF": "a PDF document. Export the data as CSV",
    rb"# Created by Octave": "in Octave's text format. Save it again with save -v7",
}


class Restarted(Exception):
    """The followed file was truncated or replaced."""


def _natural(path: Path) -> list[str | int]:
    parts = re.split(r"(\d+)", str(path).casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _logs_among(names: Iterable[str]) -> list[str]:
    """Select the logs among the names in a folder or an archive.

    Zip and JSON files are skipped beside other logs, which they mostly copy or describe.
    """
    files = {PurePath(name): name for name in names}
    logs = [file for file in files if file.suffix.lower() in _SUFFIXES and not _is_hidden(file)]
    logs = [file for file in logs if file.stem.lower() not in ("readme", "license")]
    logs = [file for file in logs if file.suffix.lower() not in (".zip", *_JSON)] or logs
    return [files[file] for file in logs if file.with_suffix("") not in logs]


def _is_hidden(file: PurePath) -> bool:
    """Return whether this is a dot file or one of Excel's lock files."""
    return file.name.startswith((".", "~$"))


def _expand(entry: str | Path) -> list[Path]:
    if not isinstance(entry, str | Path) or not str(entry).strip():
        raise InputError(f"{entry!r} is not a path. Give a file, a folder or a pattern.")
    path = Path(os.path.expanduser(entry))  # noqa: PTH111 (Path raises on an unknown user)
    if path.is_dir():
        files = [path / name for name in _logs_among(file.name for file in path.iterdir())]
        problem = f"The folder {path} holds no {', '.join(_SUFFIXES)} file. Name the files."
    elif not path.exists() and re.search(r"[*?\[]", str(path)):
        files = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        problem = f"No file matches {path}. Check the pattern; the folder is {Path.cwd()}."
    else:
        return [path]
    files = [file for file in files if file.is_file() and not _is_hidden(file)]
    if not files:
        raise InputError(problem)
    return sorted(sorted(files), key=_natural)


def list_files(path: str | Path | Sequence[str | Path]) -> list[Path]:
    """Return the files that paths, folders and patterns stand for, each once."""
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
    """Yield whatever bytes there are, without waiting for a buffer to fill."""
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


def _check_length(file: BinaryIO, source: str, done: Callable[[], float] | None = None) -> None:
    """Refuse text with too many lines before any is parsed.

    gzip does not state its size, so that is judged from the share of the archive that is `done`.
    """
    lines = -records.MAX_ROWS // 1000  # titles and names are no rows
    size = 0
    while chunk := file.read(1 << 22):
        size += len(chunk)
        if b"\0" not in chunk[:9999]:  # binary data have no lines
            lines += chunk.count(b"\n")
        unpacked_size = 0
        if done is not None:
            unpacked_size = int(size / done()) if size > records.MAX_BYTES / 40 else size
        check_size(source, rows=lines, size=unpacked_size)
    file.seek(0)


def _unpacked(file: BinaryIO, start: bytes, source: str, options: ReadOptions) -> Any:
    """Return the file inside an archive, the loader of an npz file, or None for a workbook."""
    inner: Any
    total = file.seek(0, 2)
    file.seek(0)
    if start.startswith(_GZIP):
        inner = gzip.GzipFile(fileobj=file, mode="rb")
    else:
        archive = zipfile.ZipFile(file)
        check_size(source, size=sum(member.file_size for member in archive.infolist()))
        if all(name.endswith(".npy") for name in archive.namelist()):
            return fields.npz_fields
        if "[Content_Types].xml" in archive.namelist():
            return None
        names = _logs_among(archive.namelist())
        if not names or any(member.flag_bits & 1 for member in archive.infolist()):
            raise InputError(f"{source} has a password, or holds no log. Save the data as CSV.")
        inner = archive.open(names[chosen_sheet(names, source, options) if len(names) > 1 else 0])
    _check_length(inner, source, (lambda: file.tell() / total) if start.startswith(_GZIP) else None)
    return inner


def _open(
    file: BinaryIO,
    source: str,
    options: ReadOptions,
    wanted: Sequence[str],
    ready: Callable[[Grid], bool] | None,
    follow: Path | None,
    *,
    nested: bool = False,
) -> Table:
    chunks = _chunks(file, follow)
    start = b""
    while len(start) < 20 and b"\n" not in start and (chunk := next(chunks, b"")):
        start += chunk
    for magic, advice in _FOREIGN.items():
        if re.match(magic, start):
            raise InputError(f"{source} is {advice}.")
    load = next((load for mark, load in _ARRAYS.items() if re.match(mark, start, re.S)), None)
    if load is None and not start.startswith((*_ZIP, _GZIP, _PARQUET)):
        return open_text(chain([start], chunks), source, options, wanted, ready)
    if nested or not file.seekable():
        file = io.BytesIO(start + file.read())
    file.seek(0)
    with refusing_damage(source):
        if start.startswith(_PARQUET):
            from zonoreach.data.logs.arrow import Parquet

            return Parquet(file, source, options)
        if load is fields.mat_fields and modelica.is_result(start):
            return modelica.Result(file, source, options)
        inner = load or _unpacked(file, start, source, options)
        if callable(inner):
            return Matrices(source, options, dict(inner(file, source)), wanted)
    if inner is None:
        return open_workbook(file, source, options, wanted)
    if nested:
        raise InputError(f"{source} holds another archive. Unpack it first.")
    return _open(inner, source, options, wanted, None, None, nested=True)


@contextmanager
def open_table(
    origin: str | Path | BinaryIO,
    options: ReadOptions,
    wanted: Sequence[str],
    *,
    ready: Callable[[Grid], bool] | None = None,
    follow: bool = False,
) -> Iterator[Table]:
    """Open the table in a file, whose format is told by its content.

    The `wanted` names help to find the header and the sheet. With `ready`, text is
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
        if (
            path is not None
            and regular
            and ready is None
            and path.suffix.lower() not in PACKED
            and path.stat().st_size > 2 * records.MAX_ROWS
        ):
            _check_length(file, source)
        yield _open(file, source, options, wanted, ready, path if follow and regular else None)
