"""KEY=VALUE arguments, for the commands that start too often to wait for Hydra."""

import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

from zonoreach.data.logs import ReadOptions
from zonoreach.errors import InputError

READING = (
    "encoding",
    "delimiter",
    "decimal",
    "header",
    "sheet",
    "dayfirst",
    "row_labels",
    "tag",
    "value",
    "missing",
)
READING_USAGE = """\
  encoding= delimiter= decimal= header= sheet= dayfirst= row_labels= tag= value=
                    how to read the files, where that cannot be detected
  missing=[WORD,...]
                    what else stands for a failed reading
"""
# Drafts, and the arrays of a predictor whose predictor.json was never written.
_LEFTOVER = re.compile(r"\..+\.partial|predictor-[0-9a-f]{12}\.safetensors")


class Options:
    """The arguments of one command. A known key that ends in a dot stands for a family of keys."""

    def __init__(self, arguments: Sequence[str], known: Sequence[str]) -> None:
        self._values: dict[str, str] = {}
        known = [*known, "trust"] if "predictor" in known else known
        families = tuple(key for key in known if key.endswith("."))
        for argument in arguments:
            key, equals, value = argument.partition("=")
            if key.startswith(families):  # a column's name may itself hold "="
                key, equals, value = argument.rpartition("=")
            if not equals or not (key in known or key.startswith(families)):
                if argument.endswith("]") and not equals:
                    raise InputError(f'"{argument}" is no option. Write [20,60] without spaces.')
                keys = ", ".join(f"{name}NAME" if name in families else name for name in known)
                raise InputError(f'"{argument}" is not an option. Write KEY=VALUE with: {keys}.')
            if key in self._values or not value:
                raise InputError(f"{key} needs one value, given once.")
            self._values[key] = value

    def get(self, key: str) -> str | None:
        return self._values.get(key)

    def required(self, key: str, example: str) -> str:
        if key not in self._values:
            raise InputError(f"Give {key}={example}.")
        return self._values[key]

    def path(self, key: str) -> Path | None:
        if key not in self._values:
            return None
        return Path(os.path.expanduser(self._values[key]))  # noqa: PTH111 (Path raises on ~nobody)

    def output(self, key: str, inputs: Sequence[str]) -> Path | None:
        """Return a path to write to. Refuse a predictor's file, or one that `inputs` name."""
        path = self.path(key)
        if path is None:
            return None
        if path.is_dir():
            raise InputError(f"{key}={path} is a folder. Name a file.")
        parent = next(place for place in path.absolute().parents if place.exists())
        if not path.exists() and not (parent.is_dir() and os.access(parent, os.W_OK)):
            raise InputError(f"{key}={path} cannot be written: {parent} is no writable folder.")
        overwritten = [other for other in inputs if path.exists() and self._reads(other, path)]
        if path.exists() and (path.name == "predictor.json" or path.suffix == ".safetensors"):
            overwritten.append("predictor")
        if overwritten:
            raise InputError(
                f"{key}={path} would overwrite the {overwritten[0]}. Name another file."
            )
        return path

    def new_folder(self, key: str, default: Path | None = None) -> Path:
        """Return a folder to fill. It may hold only the leftovers of a killed command."""
        path = self.path(key) or default or Path(self.required(key, "DIR, a new folder"))
        if path.exists() and not (
            path.is_dir() and all(_LEFTOVER.fullmatch(entry.name) for entry in path.iterdir())
        ):
            raise InputError(f"{key}={path} exists already. Name a new folder.")
        return path

    def _reads(self, key: str, path: Path) -> bool:
        source = Path("/dev/stdin") if self.get(key) == "-" else self.path(key)
        return source is not None and source.exists() and path.is_file() and path.samefile(source)

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """Return the value of `key`, which must be one of `choices`. The first is the default."""
        value = self.get(key) or choices[0]
        if value not in choices:
            raise InputError(f'{key} must be one of {", ".join(choices)}; got "{value}".')
        return value

    def number(self, key: str) -> float | None:
        try:
            return float(self._values[key]) if key in self._values else None
        except ValueError:
            raise InputError(f'{key} must be a number; got "{self._values[key]}".') from None

    def flag(self, key: str) -> bool | None:
        word = self._values.get(key, "").lower()
        if word not in ("", "true", "false"):
            raise InputError(f'{key} must be true or false; got "{self._values[key]}".')
        return word == "true" if word else None

    @property
    def trust(self) -> bool:
        """Whether the predictor may run code of the user's, as it must for a score of theirs."""
        return bool(self.flag("trust"))

    def items(self, key: str) -> list[str]:
        """Return the entries of a list such as `[a,"b c"]`. A bare value is a list of one."""
        text = self._values.get(key, "[]")
        if text[0] + text[-1] != "[]":
            return [text.strip('"')]
        return [item.strip() for item in next(csv.reader([text[1:-1]], skipinitialspace=True))]

    def numbers(self, key: str) -> list[float]:
        try:
            return [float(item) for item in self.items(key)]
        except ValueError:
            raise InputError(f'{key} must look like [0,1]; got "{self.get(key)}".') from None

    def family(self, prefix: str) -> dict[str, str]:
        """Return the values of the keys that start with `prefix`, by the rest of the key."""
        return {k.removeprefix(prefix): v for k, v in self._values.items() if k.startswith(prefix)}

    def reading(self) -> ReadOptions:
        """Return the options that say how to read a log."""
        header, sheet = self.get("header"), self.get("sheet")
        if header is not None and not header.isdecimal():
            raise InputError(f'header must be the line of the names, or 0; got "{header}".')
        return ReadOptions(
            self.get("encoding"),
            self.get("delimiter"),
            self.get("decimal"),
            None if header is None else int(header),
            int(sheet) if sheet is not None and sheet.isdecimal() else sheet,
            self.flag("dayfirst"),
            prefix="",
            missing=tuple(self.items("missing")),
            tag=self.get("tag"),
            value=self.get("value"),
            row_labels=self.flag("row_labels"),
        )
