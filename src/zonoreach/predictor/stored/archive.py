"""Trees of dataclasses on disk: NAME.json for the structure, safetensors for the arrays.

The arrays' file is named after its checksum and is written first. Replacing the JSON is then the
one step that changes what the folder holds. Nothing is pickled, and only listed classes load.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import safetensors.numpy

from zonoreach.errors import InputError
from zonoreach.predictor.stored.names import stored_class, stored_field
from zonoreach.storage import write_atomically

_Arrays = dict[int, tuple[str, np.ndarray]]  # by identity, each with its key


class Refused(InputError):
    """The folder is intact, and holds what the caller has not agreed to load."""


class Node(dict[str, Any]):
    """A stored object before it is built: its fields, and the name of its class."""

    def __init__(self, kind: str, /, **fields: Any) -> None:
        super().__init__(fields)
        self.kind = kind

    def rename(self, old: str, new: str) -> None:
        self[new] = self.pop(old)


def save(folder: Path, name: str, version: int, value: Any) -> None:
    """Write `value` to NAME.json and its arrays' file, and delete the arrays of earlier saves."""
    arrays: _Arrays = {}
    content = _pack(value, name, arrays)
    contiguous = {key: np.array(array, order="C") for key, array in arrays.values()}
    data = safetensors.numpy.save(contiguous)
    body = {"arrays": hashlib.sha256(data).hexdigest(), "content": content}
    path = _arrays_path(folder, name, body["arrays"])
    write_atomically(path, data)
    document = {"format": version, "checksum": _checksum(body), **body}
    write_atomically(folder / f"{name}.json", json.dumps(document, indent=1) + "\n")
    for older in folder.glob(f"{name}-{'[0-9a-f]' * 12}.safetensors"):
        if older != path:
            older.unlink()


def load(
    folder: Path,
    name: str,
    version: int,
    classes: Iterable[type],
    migrations: Mapping[int, Callable[[Node], None]] | None = None,
    refusals: Mapping[str, Callable[..., NoReturn]] | None = None,
) -> Any:
    """Read the stored value, which may hold only these `classes`.

    `migrations` change its tree from the format of their key to the next. `refusals` are called in
    place of the classes that they are listed under.
    """
    document, arrays = _read(folder, name, version)
    try:
        tree = _unpack(document["content"], arrays)
        for older, migrate in sorted((migrations or {}).items()):
            if older >= document["format"]:
                migrate(tree)
        builders = {stored_class(kind): kind for kind in classes} | dict(refusals or {})
        return _build(tree, builders)
    except Refused:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} is intact, but another version of zonoreach wrote it. "
            "Use that version, or train again."
        ) from None


def _read(folder: Path, name: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the checked JSON and its arrays. A save that overtakes the reading restarts it."""
    index = path = folder / f"{name}.json"
    try:
        with index.open("rb") as file:
            document = json.load(file)
            if document["format"] > version:
                raise InputError(
                    f"{path} has format {document['format']}, and this zonoreach reads up to "
                    f"{version}. Upgrade zonoreach."
                )
            body = {key: document[key] for key in ("arrays", "content")}
            if _checksum(body) != document["checksum"] or document["format"] < 1:
                raise _damaged(path, "its checksum does not match")
            path = _arrays_path(folder, name, body["arrays"])
            try:
                data = path.read_bytes()
            except FileNotFoundError:
                if os.path.samestat(os.fstat(file.fileno()), index.stat()):
                    raise
                return _read(folder, name, version)
        if hashlib.sha256(data).hexdigest() != body["arrays"]:
            raise _damaged(path, "its checksum does not match")
        return document, safetensors.numpy.load(data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Copy the whole folder.") from None
    except (ValueError, KeyError, TypeError, RecursionError, safetensors.SafetensorError):
        raise _damaged(path, "it does not have the expected structure") from None


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Restore it from a copy, or train again.")


def _arrays_path(folder: Path, name: str, checksum: str) -> Path:
    return folder / f"{name}-{int(checksum[:12], 16):012x}.safetensors"


def _checksum(body: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def _pack(value: Any, path: str, arrays: _Arrays) -> Any:
    if isinstance(value, np.ndarray):
        key, _ = arrays.setdefault(id(value), (path, value))  # a shared array is kept once
        return {"array": key}
    if is_dataclass(value):
        kind = type(value)
        items = {stored_field(kind, f.name): getattr(value, f.name) for f in fields(value)}
        return {"class": stored_class(kind), **_pack(items, path, arrays)}
    if isinstance(value, dict):
        return {"items": {key: _pack(v, f"{path}.{key}", arrays) for key, v in value.items()}}
    if isinstance(value, tuple | list):
        return [_pack(item, f"{path}.{place}", arrays) for place, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return tuple(_unpack(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    items = {key: _unpack(item, arrays) for key, item in node["items"].items()}
    return Node(node["class"], **items) if "class" in node else items


def _build(tree: Any, builders: Mapping[str, Callable[..., Any]]) -> Any:
    if isinstance(tree, tuple):
        return tuple(_build(item, builders) for item in tree)
    if not isinstance(tree, dict):
        return tree
    items = {key: _build(item, builders) for key, item in tree.items()}
    if not isinstance(tree, Node):
        return items
    kind = builders[tree.kind]
    if isinstance(kind, type):
        names = {stored_field(kind, field.name): field.name for field in fields(kind)}
        items = {names[key]: item for key, item in items.items()}
    return kind(**items)
