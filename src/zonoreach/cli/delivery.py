"""Where the answer of a command goes: the terminal, files, plots and a page."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from zonoreach.cli.answer import Answer
from zonoreach.cli.answer_files import as_csv, as_json
from zonoreach.cli.answer_table import as_table
from zonoreach.cli.options import Options
from zonoreach.cli.provenance import provenance, written
from zonoreach.data.logs.records import Past
from zonoreach.errors import InputError
from zonoreach.storage import all_or_nothing, write_atomically

PLOTS = (".png", ".svg", ".pdf")
DELIVERY = ("out", "plot", "page", "format")
BESIDE_USAGE = """\
  plot=FILE         a plot, beside out=. It shows the first scenario that fails
  page=FILE.html    a page, beside out="""
DELIVERY_USAGE = f"""\
  out=FILE          also write a .csv or .json file, a .png, .svg or .pdf plot, or
                    an .html page for a reviewer
{BESIDE_USAGE}
  format=KIND       what to print: table (default), csv or json"""


class Delivery:
    """The outputs that a command was asked for. Make it first, to refuse a bad path early.

    `sources` are the keys of the files that the command reads. `products` are the suffixes of a
    file whose content the command makes itself, such as a tuning.
    """

    def __init__(
        self,
        command: str,
        options: Options,
        sources: Sequence[str],
        products: Sequence[str] = (),
    ) -> None:
        self.format = options.choice("format", ("table", "csv", "json"))
        self.product: Path | None = None
        self._paths: list[Path] = []
        any_suffix = tuple(dict.fromkeys([*products, ".csv", ".json", ".html", *PLOTS]))
        for key, suffixes in (("out", any_suffix), ("plot", PLOTS), ("page", (".html",))):
            if (path := options.output(key, sources)) is None:
                continue
            if path.suffix.lower() not in suffixes:
                raise InputError(f"{key}={path} must end in one of {', '.join(suffixes)}.")
            if path.suffix.lower() in products:
                self.product = path
            else:
                self._paths.append(path)
        self.plots = [path for path in self._paths if path.suffix.lower() in PLOTS]
        kinds = {self.format, *(path.suffix.lower()[1:] for path in self._paths)}
        self._provenance = provenance(command, options, sources) if kinds & {"json", "html"} else {}

    def send(
        self,
        answers: Sequence[Answer],
        past: Past,
        passed: bool,
        *,
        draw: Callable[[Answer, Path], None] | None = None,
        product: bytes | None = None,
        results: Mapping[str, str] | None = None,
    ) -> str:
        """Write all files or none, and return the text to print.

        `past` is the history that plots show. `draw` replaces the usual plot over the steps.
        `results` are further texts under their titles, for the page and the JSON.
        """
        results = results or {}
        with all_or_nothing() as draft:
            if self.product is not None and product is not None:
                write_atomically(draft(self.product), product)
                self._provenance.get("files", {})["out"] = written(self.product, product)
            for path in self._paths:
                kind = path.suffix.lower()[1:]
                if path in self.plots:
                    from zonoreach.cli.answer_plot import over_steps

                    failing = (answer for answer in answers if not answer.meets_requirements)
                    draw = draw or partial(over_steps, past=past)
                    draw(next(failing, answers[0]), draft(path))
                elif kind == "html":
                    from zonoreach.cli.answer_page import as_page

                    verdict = passed if answers[0].lines() else None
                    page = as_page(answers, past, verdict, self._provenance, results)
                    write_atomically(draft(path), page)
                else:
                    write_atomically(draft(path), self._text(kind, answers, results))
        return self._text(self.format, answers, results)

    def _text(self, kind: str, answers: Sequence[Answer], results: Mapping[str, str]) -> str:
        if kind == "json":
            return as_json(*answers, **results, provenance=self._provenance)
        return as_csv(*answers) if kind == "csv" else as_table(*answers)
