"""Matching the names people type to the names files hold, and quoting both in messages."""

import re
import shlex
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

# A whole number in brackets that no space sets off, as in rate[0], is an index and no unit.
_UNIT = re.compile(
    r"(?<=\S)(?![(\[][\d,]+[)\]])(\s?\([^()]*\)|\s?\[[^\[\]]*\]|\s/\s?\S+|/°\w|\s°\w|\s%)$"
)
_DEFUSED = re.compile(r"^'(?=\s*[=+@-])")  # keeps a spreadsheet from taking a name for a formula
_BRACKETS = str.maketrans("（）［］", "()[]")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"))


def tidy(name: str) -> str:
    """Return `name` on one line, without padding or invisible characters."""
    name = " ".join(unicodedata.normalize("NFC", name).translate(_INVISIBLE).split())
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] == "'" else name


@lru_cache(maxsize=65536)
def folded(name: str) -> str:
    """Return `name` without letter case, spaces, underscores or the kind of bracket."""
    name = _DEFUSED.sub("", unicodedata.normalize("NFKC", tidy(name)).casefold())
    return re.sub(r"[\s_]", "", name).replace("[", "(").replace("]", ")")


@lru_cache(maxsize=65536)
def without_unit(name: str) -> str:
    """Return `T1` for `T1 (°C)`, `T1 [K]` or `T1 / K`."""
    name = tidy(name)
    unit = _UNIT.search(name.translate(_BRACKETS))
    return name if unit is None else name[: unit.start()]


def unit_of(name: str) -> str | None:
    """Return `°C` for `T1 (°C)`, and None for a name that states no unit."""
    unit = tidy(name).removeprefix(without_unit(name)).translate(_BRACKETS).strip()
    return (unit[1:-1] if unit.startswith(("(", "[")) else unit.lstrip("/")).strip() or None


@lru_cache(maxsize=4096)
def run_label(cell: str) -> str:
    """Normalise a run's label, so that spacing does not matter and 7.0 equals 7."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", tidy(cell.replace("\0", "")))


def matching(key: str, names: Sequence[str]) -> list[int]:
    """Find the names that `key` stands for.

    Exact matches win. Failing those, letter case, spaces and underscores are ignored, and then a
    unit may be left out on either side. Two different units never match.

    Parameters
    ----------
    key : str
        A name as someone typed it.
    names : sequence of str
        The names that a file holds.

    Returns
    -------
    list of int
        The positions in `names`, from 0.

    Examples
    --------
    >>> from zonoreach.data.logs import matching
    >>> matching("t1", ["time", "T1 (°C)"]), matching("T1 (K)", ["time", "T1 (°C)"])
    ([1], [])
    """
    if exact := [i for i, name in enumerate(names) if name == key]:
        return exact
    whole, bare = folded(key), folded(without_unit(key))
    if loose := [i for i, name in enumerate(names) if folded(name) == whole]:
        return loose
    return [
        i
        for i, name in enumerate(names)
        if folded(without_unit(name)) == whole or folded(name) == bare
    ]


def is_time_name(name: str) -> bool:
    """Return whether a column is plainly named as the time."""
    bare = re.sub(r"[/-]", "", folded(without_unit(name)))
    return re.fullmatch(r"(time|timestamp|datetime)(s|sec|ms|min|h|utc)?", bare) is not None


def quoted(text: object) -> str:
    """Quote `text`, short and printable enough for a one-line message."""
    shown = str(text).strip()
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + '"'


def typed(option: str, value: object) -> str:
    """Spell `option=value` as a shell and Hydra take it."""

    def spelt(item: object) -> str:
        if isinstance(item, list):
            return f"[{','.join(map(spelt, item))}]"
        plain = re.fullmatch(
            r"(?!(true|false|null|inf|nan)$)[a-z_/][\w./*-]*", str(item), re.I | re.A
        )
        if plain or not isinstance(item, str):
            return str(item)
        if option.startswith("data."):  # Hydra expands ${...}, and reads backslashes before it
            item = re.sub(r"(\\*)\$\{", r"\1\1\\${", item)
            item = re.sub(r'(\\+)(?="|$)', r"\1\1", item)
        return '"' + item.replace('"', '\\"') + '"'

    return shlex.quote(f"{option}={spelt(value)}")


def listed(names: Sequence[object], most: int = 40) -> str:
    """Quote the first `most` names, and say how many are left."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quoted, names[:most])) + rest


def counted(count: int, noun: str) -> str:
    """Return `1 row` or `2 rows`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
