"""HDF5 files, and MAT files of version 7.3, whose matrices are stored transposed."""

from functools import partial
from typing import Any, BinaryIO

import numpy as np

from zonoreach.data.logs.fields import Field, Fields, library, matlab_object
from zonoreach.data.logs.names import listed

_MATLAB_NUMBERS = (b"double", b"single", b"int", b"uint", b"logical")


def hdf5_fields(file: BinaryIO, source: str) -> Fields:
    h5py = library("h5py", "hdf5", source)
    nodes: dict[str, Any] = {}
    h5py.File(file, "r").visititems(nodes.__setitem__)
    for name, node in nodes.items():
        if name.startswith("#") or not isinstance(node, h5py.Dataset):
            continue
        path = name.replace("/", ".")
        kind = np.bytes_(node.attrs.get("MATLAB_class", b""))
        if node.is_virtual:  # even its shape may come from other files
            yield path, Field(problem=_virtual(node))
        elif node.shape is None:
            continue
        elif "MATLAB_object_decode" in node.attrs:
            yield matlab_object(path, kind.decode())
        elif node.external or (kind and (node.dtype.names or not kind.startswith(_MATLAB_NUMBERS))):
            yield path, Field(problem="is no array of real numbers in this file. Save it as one.")
        elif node.size and not node.id.get_storage_size():  # HDF5 would give zeros
            yield path, Field(node.shape, problem="was never written. Save the file again.")
        elif node.dtype.names:
            for part in node.dtype.names:
                yield f"{path}.{part}", Field(node.shape, node.fields(part).__getitem__)
        elif kind:
            yield path, Field(node.shape[::-1], partial(_transposed, node))
        else:
            yield path, Field(node.shape, node.__getitem__)


def _transposed(node: Any, index: Any) -> Any:
    return node[index[::-1]].T


def _virtual(node: Any) -> str:
    """Say why a virtual dataset is refused: HDF5 gives zeros for each part that it cannot find."""
    properties = node.id.get_create_plist()
    parts = []
    for i in range(properties.get_virtual_count()):
        part = f"{properties.get_virtual_filename(i)}:{properties.get_virtual_dsetname(i)}"
        parts.append(part.removeprefix(".:"))
    return (
        f"is a virtual dataset, whose numbers are in {listed([*dict.fromkeys(parts)], 3)}. "
        "Read them there, or copy them into a plain dataset."
    )
