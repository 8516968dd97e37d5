"""An answer as a table for the terminal, with its guarantees and verdicts."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.cli.answer import BEHAVIOURS, Answer, Ends, grounds
from zonoreach.cli.rounding import range_text, resolution, rounded
from zonoreach.evaluation.report.terminal import aligned, print_items, print_line
from zonoreach.evaluation.report.text import number

_MOST_STEPS = 50  # that are all printed. More would push the first ones off the screen
_MOST_ROUND_STEPS = 10  # such as 100, 200, ..., that a longer table shows
_NEVER = {"settling time": "not yet"}


def as_table(*answers: Answer) -> str:
    """Format one answer, or one for each scenario of some requirements."""
    console = Console()
    with console.capture() as text:  # on a closed pipe rich would exit with 1, a verdict
        if answers[0].scenario is None:
            _print_tubes(console, *answers)
        else:
            _print_scenarios(console, answers)
    return text.get()


def figure_rows(answer: Answer) -> list[list[str]]:
    """Return a loop's figures as rows under a head row, or no rows if it has none."""
    rows = []
    for figure in answer.figures:
        median, least, most = (
            number(value) if math.isfinite(value) else _NEVER.get(figure.name, "unbounded")
            for value in (figure.median, figure.least, figure.most)
        )
        name = f"{figure.name} ({figure.unit})" if figure.unit else figure.name
        rows.append([name, figure.signal, median, f"{least} to {most}"])
    return [["figure", "of", "median", "over the plausible models"], *rows] if rows else []


def _print_tubes(console: Console, answer: Answer) -> None:
    steps = len(answer.tubes["calibrated"].center)
    shown = _shown_rows(answer)
    table = [*_output_rows(answer, shown), *_input_rows(answer, shown)]
    for line in aligned(table, range(1, len(table[0])), 2):
        print_line(console, line)
    if len(shown) < steps:
        print_line(console, f"These are {len(shown)} of {steps:,} steps. format=csv gives all.")
    _print_figures(console, answer)
    claims = [(f"{label}:", f"{kind}: {note}") for label, kind, note in answer.claims()]
    print_items(console, "Guarantees", claims)
    if (sources := answer.tubes["calibrated"].sources) is not None:
        shares = [(f"{share:.0%}", meaning) for share, meaning in sources.explained()]
        print_items(console, "Where the width comes from", shares)
    print_items(console, "Verdict", [(f"{label}:", text) for label, _, text in answer.lines()])


def _print_scenarios(console: Console, answers: Sequence[Answer]) -> None:
    for answer in answers:
        _print_figures(console, answer)
    print_items(console, "Guarantees", [(f"{lead}:", text) for lead, text in grounds(answers)])
    for answer in answers:
        title = f"Verdict: {answer.name}"
        if answer.behaviour in BEHAVIOURS:
            title += f" ({BEHAVIOURS[answer.behaviour]})"
        print_items(console, title, [(f"{label}:", text) for label, _, text in answer.lines()])


def _print_figures(console: Console, answer: Answer) -> None:
    if rows := figure_rows(answer):
        console.print()
        print_line(console, f"Figures: {answer.name}" if answer.name else "Figures", "bold")
        for line in aligned(rows, (2, 3), 2):
            print_line(console, f"  {line}")


def _shown_rows(answer: Answer) -> list[int]:
    """Choose the rows to print: of a long tube, its ends, round steps and decisive steps."""
    steps = len(answer.tubes["calibrated"].center)
    if steps <= _MOST_STEPS:
        return list(range(steps))
    strides = (digit * 10**power for power in range(len(str(steps))) for digit in (1, 2, 5))
    stride = next(stride for stride in strides if steps <= _MOST_ROUND_STEPS * stride)
    rows = {0, steps - 1, *range(stride - 1, steps, stride), *answer.tightest_row.values()}
    rows |= {v.first_step for v in answer.verdicts.values() if v.first_step is not None}
    if "envelope" in answer.tubes:  # the last row that it bounds
        bounded = np.isfinite(answer.tubes["envelope"].sets.radius).any(axis=-1)
        rows.update(np.flatnonzero(bounded)[-1:].tolist())
    return sorted(rows)


def _output_rows(answer: Answer, shown: Sequence[int]) -> Iterator[list[str]]:
    bands = {label: answer.ends(tube) for label, tube in answer.bands.items()}
    calibrated = bands["calibrated"]
    sizes = np.maximum(calibrated.radius, 1e-12 * np.abs(calibrated.center))
    yield ["output", "steps ahead", "centre", *bands]
    for column, name in enumerate(answer.signals):
        yield from _signal_rows(name, column, bands, shown, resolution(sizes[:, column]))


def _input_rows(answer: Answer, shown: Sequence[int]) -> Iterator[list[str]]:
    bands = {label: Ends.of(tube) for label, tube in answer.input_bands.items()}
    if not bands:
        return
    yield [""] * (3 + len(bands))
    yield ["input", "steps ahead", "centre", *bands]
    # A forecast, or an input at its bound, has no width to go by. It gets four figures.
    radius, size = bands["calibrated"].radius, np.abs(bands["calibrated"].center)
    sizes = np.where(radius > 1e-9 * size, radius, size / 100)
    for column, name in enumerate(answer.input_names):
        power = resolution(sizes[:, column])
        tidy = {label: _without_float_error(ends, power) for label, ends in bands.items()}
        yield from _signal_rows(name, column, tidy, shown, power)


def _without_float_error(ends: Ends, power: int) -> Ends:
    """Round off float error, so that an input at its bound of 100 is not shown as 101."""

    def tidied(values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            near = np.round(values, 6 - power)
        return np.where(np.isfinite(near), near, values)

    return Ends(ends.center, tidied(ends.lower), tidied(ends.upper))


def _signal_rows(
    name: str, column: int, bands: Mapping[str, Ends], shown: Sequence[int], power: int
) -> Iterator[list[str]]:
    """Yield one signal's rows, rounded to the digit 10**power."""
    calibrated = bands["calibrated"]
    radii = calibrated.radius[:, column]
    for row in shown:
        # A tube that has grown a thousandfold needs fewer digits.
        has_width = 0 < radii[row] < np.inf
        last_digit = max(power, resolution(radii[[row]]) - 2) if has_width else power
        center = rounded(calibrated.center[row, column], last_digit)
        ranges = [
            range_text(ends.lower[row, column], ends.upper[row, column], last_digit)
            for ends in bands.values()
        ]
        yield [name, str(row + 1), center, *ranges]
