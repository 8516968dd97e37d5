"""The named arrays of MAT and NumPy files. Sizes are checked before arrays load."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np

from zonoreach.data.logs.records import MAX_FILE_COLUMNS, check_size
from zonoreach.errors import InputError

_MATRIX = 14
_COMPRESSED = 15
_COMPLEX = 0x800
_OPAQUE = 17
_MAT_TYPES = frozenset(range(1, 19)) - {8, 10, 11}


@dataclass(frozen=True)
class Field:
    """An array of which `read` gives a part. If it is unreadable, `problem` says why."""

    shape: tuple[int, ...] = ()
    read: Callable[[Any], Any] = np.asarray
    problem: str = ""


Fields = Iterator[tuple[str, Field]]


def matlab_object(path: str, kind: str) -> tuple[str, Field]:
    """Return an unreadable field that says how to save this MATLAB object as arrays."""
    arrays = {
        "timeseries": f"time = {path}.Time; data = squeeze({path}.Data);",
        "timetable": f"time = seconds({path}.Time - {path}.Time(1)); data = {path}.Variables;",
        "table": f"data = {path}.Variables;",
    }.get(kind, f"time = {path}.tout; data = {path}.yout;" if "Output" in kind else "data = ...;")
    names = "'time', 'data'" if "time =" in arrays else "'data'"
    advice = f"Save it as arrays: {arrays} save('log.mat', {names})"
    return path, Field(problem=f"is a MATLAB {kind} object, which only MATLAB can read. {advice}")


def _flatten(path: str, value: Any) -> Fields:
    """Yield arrays under dotted paths. Elements of structs and cells are numbered from 1."""
    array = np.asarray(value)
    if type(value).__name__ == "MatlabOpaque":  # SciPy may keep the name inside
        texts = [t.decode() if isinstance(t, bytes) else t for t in array.flat[0].tolist()[:-1]]
        yield matlab_object(texts[0] if path == "None" else path, texts[-1])
    elif array.dtype.names and (array.size == 1 or not array.dtype.hasobject):
        for name in array.dtype.names:
            yield from _flatten(f"{path}.{name}", array[name])
    elif array.dtype.hasobject and array.size == 1 and isinstance(array.flat[0], np.ndarray):
        yield from _flatten(path, array.flat[0])
    elif array.dtype.hasobject and 1 < array.size <= MAX_FILE_COLUMNS:
        for i in range(array.size):
            yield from _flatten(f"{path}.{i + 1}", array.reshape(-1)[i : i + 1])
    elif array.dtype.hasobject:
        yield path, Field(problem="holds objects. Save it as an array of real numbers.")
    else:
        yield path, Field(array.shape, array.__getitem__)


def _check_tags(file: BinaryIO, source: str) -> None:
    """Walk the elements of a MAT file, since SciPy crashes outright on a wrong type or size."""
    size = file.seek(0, 2)
    file.seek(0)
    header = file.read(128)
    unpacked = 0
    if b"\0" in header[:4]:  # version 4, which has no tags
        return
    tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")

    def elements(place: int, end: int) -> int:
        nonlocal unpacked
        count = 0
        while place < end:
            file.seek(place)
            kind, length = tag.unpack(file.read(8))
            if kind >> 16:  # a small element, with its data inside the tag
                kind, length = kind & 0xFFFF, 0
            if kind not in _MAT_TYPES or place + 8 + length > end:
                raise ValueError
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(file.read(4096), 40).ljust(40, b"\0")
                (_, inner), _, (flags, _), _, shape = tag.iter_unpack(start)
                rows = 0 if flags & 0xFF == _OPAQUE or min(shape) == 0 else max(shape)
                # Objects keep their contents in one long row of bytes, which is no signal.
                if place == tag.unpack(header[116:124])[0]:
                    rows = 0
                unpacked += inner
                check_size(source, rows=rows, size=unpacked)
            if kind == _MATRIX and length:
                imaginary = tag.unpack(file.read(16)[8:])[0] & _COMPLEX
                if elements(place + 8, place + 8 + length) < (5 if imaginary else 3):
                    raise ValueError
            padding = 0 if kind == _COMPRESSED else -length % 8
            place += 8 + length + padding
            count += 1
        return count

    elements(128, size)


def mat_variables(file: BinaryIO, source: str, **how: bool) -> dict[str, Any]:
    """Load the variables of a MAT file of version 7 or earlier."""
    from scipy.io import loadmat

    _check_tags(file, source)
    file.seek(0)
    with warnings.catch_warnings(action="ignore"):
        variables = loadmat(file, **how)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def mat_fields(file: BinaryIO, source: str) -> Fields:
    for name, value in mat_variables(file, source).items():
        yield from _flatten(name, value)


def npy_fields(file: Any, source: str, name: str = "column") -> Fields:
    """Yield the fields of an npy file. Pickled arrays are never loaded."""
    form = np.lib.format
    old = form.read_magic(file) == (1, 0)
    shape, _, kind = (form.read_array_header_1_0 if old else form.read_array_header_2_0)(file)
    check_size(source, size=math.prod(shape) * kind.itemsize)

    def read(index: Any) -> Any:
        file.seek(0)
        return form.read_array(file, allow_pickle=False)[index]

    if kind.hasobject:
        yield from _flatten(name, None)
    elif kind.names:
        check_size(source, rows=max(shape, default=0))
        yield from _flatten(name, read(...))
    else:
        yield name, Field(shape, read)


def npz_fields(file: BinaryIO, source: str) -> Fields:
    archive = zipfile.ZipFile(file)
    for member in archive.namelist():
        yield from npy_fields(archive.open(member), source, member.removesuffix(".npy"))


def library(module: str, extra: str, source: str) -> Any:
    """Import an optional dependency, or refuse the file with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"Reading {source} needs: pip install 'zonoreach[{extra}]'") from None
