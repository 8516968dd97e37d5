"""An answer as a table for the terminal, with its guarantees and verdicts."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from rich.console import Console

from zonoreach.arrays import Array
from zonoreach.cli.answer import Answer, Ends
from zonoreach.cli.rounding import range_text, resolution, rounded
from zonoreach.evaluation.report.terminal import aligned, print_items, print_line

_MOST_STEPS = 50  # that are all printed. More would push the first ones off the screen
_LANDMARKS = 10  # round steps in a longer table, at most


def as_table(answer: Answer) -> str:
    console = Console()
    with console.capture() as text:  # on a closed pipe rich would exit with 1, a verdict
        steps, shown = len(answer.tubes["calibrated"].center), _shown_rows(answer)
        table = [*_outputs(answer, shown), *_inputs(answer, shown)]
        for line in aligned(table, range(1, len(table[0])), 2):
            print_line(console, line)
        if len(shown) < steps:
            print_line(console, f"These are {len(shown)} of {steps:,} steps. format=csv gives all.")
        claims = [(f"{label}:", f"{t.guarantee}: {t.note}") for label, t in answer.bands.items()]
        print_items(console, "Guarantees", claims)
        if (sources := answer.tubes["calibrated"].sources) is not None:
            shares = [(f"{share:.0%}", meaning) for share, meaning in sources.explained()]
            print_items(console, "Where the width comes from", shares)
        verdicts = [(f"{label}:", answer.sentence(label)) for label in answer.verdicts]
        print_items(console, "Verdict", verdicts)
    return text.get()


def _shown_rows(answer: Answer) -> list[int]:
    """Of a long tube: the first and last rows, round steps, and the rows behind each verdict."""
    steps = len(answer.tubes["calibrated"].center)
    if steps <= _MOST_STEPS:
        return list(range(steps))
    strides = (digit * 10**power for power in range(len(str(steps))) for digit in (1, 2, 5))
    stride = next(stride for stride in strides if steps <= _LANDMARKS * stride)
    rows = {0, steps - 1, *range(stride - 1, steps, stride), *answer.tightest_row.values()}
    rows |= {v.first_step for v in answer.verdicts.values() if v.first_step is not None}
    if "envelope" in answer.tubes:  # the last row that it bounds
        bounded = np.isfinite(answer.tubes["envelope"].sets.radius).any(axis=-1)
        rows.update(np.flatnonzero(bounded)[-1:].tolist())
    return sorted(rows)


def _outputs(answer: Answer, shown: Sequence[int]) -> Iterator[list[str]]:
    bands = {label: answer.ends(tube) for label, tube in answer.bands.items()}
    own = bands["calibrated"]
    sizes = np.maximum(own.radius, 1e-12 * np.abs(own.center))
    yield ["output", "steps ahead", "centre", *bands]
    for column, name in enumerate(answer.signals):
        yield from _lines(name, column, bands, shown, resolution(sizes[:, column]))


def _inputs(answer: Answer, shown: Sequence[int]) -> Iterator[list[str]]:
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
        yield from _lines(name, column, tidy, shown, power)


def _without_float_error(ends: Ends, power: int) -> Ends:
    """So that an input at its bound of 100 is not rounded outward to 101."""

    def tidied(values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            near = np.round(values, 6 - power)
        return np.where(np.isfinite(near), near, values)

    return Ends(ends.center, tidied(ends.lower), tidied(ends.upper))


def _lines(
    name: str, column: int, bands: Mapping[str, Ends], shown: Sequence[int], power: int
) -> Iterator[list[str]]:
    own = bands["calibrated"]
    radii = own.radius[:, column]
    for row in shown:
        # A tube that has grown a thousandfold needs fewer digits.
        grown = 0 < radii[row] < np.inf
        last = max(power, resolution(radii[[row]]) - 2) if grown else power
        center = rounded(own.center[row, column], last)
        ranges = [
            range_text(ends.lower[row, column], ends.upper[row, column], last)
            for ends in bands.values()
        ]
        yield [name, str(row + 1), center, *ranges]
