"""Where the answer of `predict` or `loop` goes: the terminal, files and plots."""

from collections.abc import Callable, Sequence
from pathlib import Path

from zonoreach.cli.answer import Answer
from zonoreach.cli.answer_files import as_csv, as_json
from zonoreach.cli.answer_table import as_table
from zonoreach.cli.options import Options
from zonoreach.cli.question import PLOTS
from zonoreach.data.logs.records import Past
from zonoreach.errors import InputError
from zonoreach.sets import Zonotope
from zonoreach.storage import all_or_nothing, write_atomically

DELIVERY = ("out", "plot", "format")
DELIVERY_USAGE = """\
  out=FILE          also write a .csv or .json file, or a .png, .svg or .pdf plot
  plot=FILE         a plot, beside out=
  format=KIND       what to print: table (default), csv or json"""
FORMATS: dict[str, Callable[[Answer], str]] = {"table": as_table, "csv": as_csv, "json": as_json}


class Delivery:
    """Made before any work, so that a wrong path is refused at once."""

    def __init__(self, options: Options, sources: Sequence[str]) -> None:
        """`sources` are the keys of the files that the command reads."""
        self._format = options.choice("format", tuple(FORMATS))
        self._tables: list[Path] = []
        self.plots: list[Path] = []
        for key, endings in (("out", (".csv", ".json", *PLOTS)), ("plot", PLOTS)):
            if (path := options.output(key, sources)) is None:
                continue
            if path.suffix.lower() not in endings:
                raise InputError(f"{key}={path} must end in one of {', '.join(endings)}.")
            (self.plots if path.suffix.lower() in PLOTS else self._tables).append(path)

    def send(
        self,
        answer: Answer,
        past: Past,
        plan: Zonotope | None = None,
        plane: Sequence[int] | None = None,
    ) -> None:
        """The history and any plan are for the plots."""
        with all_or_nothing() as draft:
            for path in self._tables:
                write_atomically(draft(path), FORMATS[path.suffix.lower()[1:]](answer))
            for path in self.plots:
                from zonoreach.cli import answer_plot

                if plane is None:
                    answer_plot.over_steps(answer, draft(path), past, plan)
                else:
                    answer_plot.in_plane(answer, draft(path), plane)
        print(FORMATS[self._format](answer), end="")
