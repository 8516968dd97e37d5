"""What the readers take and return, and their limits."""

import codecs
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from zonoreach.arrays import Array
from zonoreach.data.logs.names import folded, listed, matching, quoted
from zonoreach.errors import InputError

MAX_ROWS = 20_000_000
MAX_FILE_COLUMNS = 10_000
MAX_BYTES = 4_000_000_000  # of an archive or an array, unpacked
MAX_SIGNALS = 64  # inputs, and outputs
MAX_VALUE = 1e100  # squares and their sums must stay finite

_MARKS = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "point": ".",
    "dot": ".",
}


class Undecided(InputError):
    """A file that could mean two things. `likely` holds the options that probably settle it."""

    def __init__(self, message: str, **likely: object) -> None:
        super().__init__(message)
        self.likely = likely


class MoreWords(Exception):
    """Restarts the reading of a log, because input `name` turned out to hold these `words`."""

    def __init__(self, name: str, words: tuple[str, ...]) -> None:
        super().__init__(name, words)
        self.name, self.words = name, words


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file, where that cannot be detected. None means detect.

    Attributes
    ----------
    encoding, delimiter, decimal : str, optional
        Such as "cp1252", "tab" and "comma". A value that cannot be used raises an InputError.
    header : int, optional
        The line of the names, from 1; 0 for none.
    sheet : str or int, optional
        Which table of a workbook, an archive or a JSON file to read.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    prefix : str
        What messages put before an option's name.
    missing : tuple of str
        The words and numbers that stand for a failed reading.
    tag, value : str or int, optional
        In long format, the columns of the signals' names and of their values.
    row_labels : bool, optional
        Whether the first column has no cell among the names.

    Examples
    --------
    >>> from zonoreach.data.logs import ReadOptions
    >>> ReadOptions(delimiter="semicolon", decimal="comma").delimiter
    ';'
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    prefix: str = "data."
    missing: tuple[str, ...] = ()
    tag: str | int | None = None
    value: str | int | None = None
    row_labels: bool | None = None
    # The readers set the rest.
    numbered: bool = False  # the columns are chosen by number
    words: Mapping[str, tuple[str, ...]] = field(default_factory=dict, hash=False)  # as in Layout
    learning: tuple[str | int, ...] = ()  # the columns that may turn out to have more words
    trained_encoding: str | None = None  # that of a predictor's training log

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal"):
            if isinstance(mark := getattr(self, name), str):
                object.__setattr__(self, name, _MARKS.get(mark.lower(), mark))
        if self.delimiter is not None and not (
            isinstance(self.delimiter, str)
            and len(self.delimiter) == 1
            and self.delimiter not in '"\r\n'
        ):
            raise self._refusal("delimiter", "one character, or comma, semicolon, tab or space")
        if self.decimal not in (None, ".", ","):
            raise self._refusal("decimal", "point or comma")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise self._refusal("header", "the line of the column names, or 0 for none")
        if self.dayfirst not in (None, True, False):
            raise self._refusal("dayfirst", "true or false")
        if self.encoding is not None:
            try:
                "a".encode(str(self.encoding))
            except (LookupError, ValueError):
                raise self._refusal("encoding", "a name such as utf-8 or cp1252") from None
            object.__setattr__(self, "encoding", codecs.lookup(str(self.encoding)).name)

    @property
    def sentinels(self) -> list[float]:
        """The numbers among `missing`."""
        numbers = []
        for word in self.missing:
            with suppress(ValueError):
                numbers.append(float(word))
        return list(filter(math.isfinite, numbers))

    def is_setting(self, cell: str) -> bool:
        """Return whether a cell holds one of the words of some input."""
        return any(folded(cell) in map(folded, words) for words in self.words.values())

    def _refusal(self, name: str, choices: str) -> InputError:
        return InputError(f"{self.prefix}{name} cannot be {getattr(self, name)!r}. Give {choices}.")


@dataclass(frozen=True)
class Segment:
    """Consecutive samples with nothing missing.

    Attributes
    ----------
    inputs, outputs : (rows, n_u) and (rows, n_y)
    run : int
        The run, recording or plant that the samples belong to, from 0.

    Examples
    --------
    >>> from zonoreach.data.logs import read_log
    >>> segment = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1"]).segments[0]
    >>> segment.inputs.shape[1], segment.outputs.shape[1], segment.run
    (2, 1, 0)
    """

    inputs: Array
    outputs: Array
    run: int


@dataclass(frozen=True)
class Layout:
    """What the readers of later files need to know of the training log.

    Saved predictors hold all its fields. Those not listed here serve the readers.

    Attributes
    ----------
    inputs, outputs : tuple of str
        The names of the signals, in the order of the arrays' columns.
    time : str or None
        The name of the time column.
    period : float or None
        The sampling period in the time column's unit, or in seconds for timestamps.
    disturbances : tuple of str
        The inputs that nobody chooses.

    Examples
    --------
    >>> from zonoreach.data.logs import read_log
    >>> layout = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1"]).layout
    >>> layout.inputs, layout.time, layout.period
    (('Q1', 'Q2'), 'time', 10.0)
    """

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    time: str | None = None
    positions: tuple[int, ...] = ()  # from 0: the inputs, the outputs, then the time if any
    width: int = 0  # columns in the training log; 0 if positions mean nothing there
    period: float | None = None
    tick: float | None = None  # step of a clock so coarse that its stamps repeat
    run: str | None = None  # name of the column that labels runs
    run_position: int | None = None
    landmarks: tuple[str, ...] = ()  # checksums of some stretches that the model was fitted to
    landmark_rows: int = 0  # their length
    digits: int | None = None  # significant digits of times so rounded that they repeat
    jitter: float | None = None  # how far the stamps scatter around an even grid
    resampled: bool = False  # rows are taken every `period`, whenever they were written
    fill: str | None = None  # "hold": an empty cell has the value above it
    missing: tuple[str, ...] = ()  # words and numbers that stand for a failed reading
    lifetimes: tuple[float | None, ...] = ()  # how long a value of each signal stands; None: ever
    silence: float | None = None  # a longer time without any row is a gap
    tag: str | int | None = None  # as in ReadOptions
    value: str | int | None = None
    timeless: bool | None = None  # the user said to ignore all times; None: that is not known
    one_series: bool = False  # rows that seem to take turns between machines do not
    units: tuple[str, ...] = ()  # of the inputs, then the outputs, if a row under the names has any
    scatter: float | None = None  # how far a step may be from the period; None: that is not known
    time_unit: float | None = None  # in seconds, if the clock holds dates or states its unit
    disturbances: tuple[str, ...] = ()
    counter: str | None = None  # name of the column that numbers messages which come in bursts
    # The settings of each column that is in words. words.py says which inputs stand for them.
    words: dict[str, tuple[str, ...]] = field(default_factory=dict, hash=False)
    interpolated: tuple[str, ...] = ()  # the outputs that hold values drawn between readings
    plant: str | None = None  # name of the column that says whose a run is
    plant_position: int | None = None
    encoding: str | None = None  # of a log that is text

    def __post_init__(self) -> None:
        lists = ("inputs", "outputs", "positions", "landmarks", "missing", "lifetimes", "units")
        for name in (*lists, "disturbances", "interpolated"):
            object.__setattr__(self, name, tuple(getattr(self, name)))  # JSON gives back lists
        object.__setattr__(self, "words", {key: tuple(words) for key, words in self.words.items()})

    @property
    def chosen(self) -> tuple[str, ...]:
        """The inputs that are no disturbances."""
        return tuple(name for name in self.inputs if name not in self.disturbances)

    @property
    def objection(self) -> str:
        """The reason why nothing learnt from the log has a guarantee, or ""."""
        if not self.interpolated:
            return ""
        return (
            f"the values of {listed(self.interpolated)} in the log were interpolated, which hides "
            "how far readings scatter; train on measured values alone"
        )


@dataclass(frozen=True)
class Log:
    """The usable stretches of one or more files.

    Attributes
    ----------
    segments : tuple of Segment
        Run after run, and in time order within a run.
    layout : Layout
    warnings : tuple of str
        What was skipped, assumed or suspicious.
    by_run : bool
        Whether there is a run column, or there are several recordings.
    chained : bool
        Whether labelled runs start where the one before ends, which makes them dependent.
    likely : dict
        Options of `read_log` that may mend the log's faults.

    Examples
    --------
    >>> from zonoreach.data.logs import read_log
    >>> log = read_log("examples/heater/rig.csv", ["Q1", "Q2"], ["T1", "T2"])
    >>> len(log.segments), log.by_run
    (1, False)
    """

    segments: tuple[Segment, ...]
    layout: Layout
    warnings: tuple[str, ...]
    by_run: bool
    chained: bool = False
    likely: dict[str, object] = field(default_factory=dict)


@dataclass(frozen=True)
class Row:
    """One complete sample of a followed log.

    Attributes
    ----------
    line : int
        Its line in the file, from 1.
    inputs, outputs : (n_u,) and (n_y,)
    fresh : bool
        Whether an empty cell, a jump in time or another run precedes it.

    Examples
    --------
    >>> from zonoreach.data.logs import Layout, follow_rows
    >>> row = next(follow_rows("examples/heater/history.csv", Layout(("Q1",), ("T1",))))
    >>> row.line, row.inputs.tolist()
    (2, [3.0])
    """

    line: int
    inputs: Array
    outputs: Array
    fresh: bool


@dataclass(frozen=True)
class Now:
    """Where a history ends on its own clock."""

    name: str
    time: float
    period: float
    stamps: bool  # the clock holds dates or times of day, which count as seconds from 1970


@dataclass(frozen=True, eq=False)
class Past:
    """The last rows of a history, oldest first."""

    outputs: Array  # (rows, n_y)
    inputs: Array  # (rows, n_u)
    now: Now | None = None  # None without a clock


def chosen_sheet(titles: Sequence[str], source: str, options: ReadOptions) -> int:
    """Return the index of the table that the `sheet` option selects, by title or number."""
    places = matching(str(options.sheet), titles)
    places = places or [i for i in range(len(titles)) if str(i + 1) == str(options.sheet)]
    if len(places) != 1:
        has = "several tables" if options.sheet is None else f"no sheet {quoted(options.sheet)}"
        raise InputError(
            f"{source} has {has}. Set {options.prefix}sheet to one of {listed(titles)}."
        )
    return places[0]


@contextmanager
def refusing_damage(source: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into an InputError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception:
        raise InputError(f"{source} is damaged or cut short. Save or copy it again.") from None


def check_size(source: str, *, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    """Refuse a table past the limits."""
    if size > MAX_BYTES:
        raise InputError(
            f"{source} unpacks to more than {MAX_BYTES / 1e9:g} GB, the limit. Use a part of it."
        )
    if rows > MAX_ROWS:
        raise InputError(f"{source} has more than {MAX_ROWS:,} rows, the limit. Use a part of it.")
    if columns > MAX_FILE_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns; the limit is {MAX_FILE_COLUMNS:,}. "
            "Save it with one row a sample and only the columns you need."
        )
