"""Formatting of numbers and durations, and escaping of names for terminals, CSV and LaTeX."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from zonoreach.data.logs.records import Layout

_LATEX = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # At the start of a row these would be read as arguments of the line break before them.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
    }
)


def number(value: float | None, digits: int = 3) -> str:
    """Format `value` to `digits` significant figures. None and infinity are "unbounded"."""
    if value is None or not math.isfinite(value):
        return "unbounded"
    if value == 0:
        return "0"
    mantissa, power = f"{value:.{digits - 1}e}".split("e")
    exponent = int(power)
    if -3 <= exponent < 4:
        return f"{value:.{max(digits - 1 - exponent, 0)}f}"
    return f"{mantissa}e{exponent}"


def percent(share: float | None) -> str:
    """Format `share` as a percentage that reads 100% or 0% only if it is exactly that."""
    if share is None or math.isnan(share):
        return "n/a"
    if share in (0, 1):
        return f"{share:.0%}"
    if 0.999 < share < 1:
        return f"{min(share, 0.9999):.2%}"
    if 0 < share < 0.01:
        return f"{share:.2%}" if share >= 0.0001 else "<0.01%"
    return f"{share:.1%}"


def fit_text(fit: float | None) -> str:
    """Format a fit in percent. An unbounded run or a flat signal has none."""
    if fit is None or not math.isfinite(fit):
        return "n/a"
    if fit < -1000:
        return "runs away"
    return percent(fit / 100) if fit > 0 else f"{number(fit)}%"


def percent_ceiling(share: float) -> str:
    """Format an upper bound as a percentage, rounded up so that it stays a bound."""
    return f"{math.ceil(round(1e4 * share, 9)) / 100:g}%"


def level(delta: float) -> str:
    """Format the nominal coverage 1 − δ, with as many digits as it has."""
    return f"{100 * (1 - delta):.12g}%"


def printable(text: str) -> str:
    """Replace line breaks and other control characters, which a terminal obeys, by spaces."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def shortened(text: str, length: int) -> str:
    """Cut `text` in the middle, since similar names tend to differ at one of their ends."""
    text = printable(text)
    if len(text) <= length:
        return text
    head = length // 2
    return f"{text[:head]}…{text[head + 1 - length :]}"


def csv_cell(text: str) -> str:
    """Put an apostrophe before `text` if a spreadsheet would take it for a formula.

    Quoting commas and quotation marks is left to the CSV writer.
    """
    formula = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@"))
    return f"'{text}" if formula else text


def latex_cell(text: str) -> str:
    """Escape `text` so that LaTeX typesets it literally."""
    return printable(text).translate(_LATEX)


def csv_text(rows: Iterable[Sequence[str | float | None]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(
        [csv_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(latex_cell, cells)) + r" \\"


def latex_table(
    remarks: Sequence[str], layout: str, heads: str, blocks: Iterable[Sequence[str]]
) -> str:
    """Return a booktabs tabular for a paper, with a rule above each block of rows."""
    lines = [r"% Needs \usepackage{booktabs}.", *(f"% {printable(text)}" for text in remarks)]
    lines += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", heads]
    for block in blocks:
        lines += [r"\midrule", *block]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"]) + "\n"


def clock_of(layout: Layout) -> tuple[float, str]:
    """Return the time from one row to the next, and its unit."""
    if layout.period is None:
        return 1.0, "rows"
    if layout.time_unit is None:
        return layout.period, f"units of {layout.time}"
    return layout.period * layout.time_unit, "s"


def duration(rows: float, layout: Layout) -> str:
    """Format a time in rows, and also on the log's clock if that says more."""
    period, unit = clock_of(layout)
    rows = round(float(rows), 1 if rows < 100 else 0)
    text = "1 row" if rows == 1 else f"{rows:,g} rows"
    if not rows or (period == 1 and unit != "s"):
        return text
    return f"{text} ({rows * period:,.6g} {unit})"
