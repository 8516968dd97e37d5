"""Run the monitor's alarms over a later log, and advise on what they find.

More noise calls for wider sets, a fault for a repair, and a lasting change for a new model.
"""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from zonoreach.data import Runs
from zonoreach.data.logs.names import counted, typed
from zonoreach.data.logs.words import as_logged
from zonoreach.data.parts import Part
from zonoreach.data.sensors import unwrapped
from zonoreach.evaluation.report.jobs import read_json
from zonoreach.online.alarms.watch import Alarm, Watch
from zonoreach.predictor import Predictor
from zonoreach.predictor.frozen import frozen_stretch

_MOST_ROWS = 50_000  # of the newest are watched. More take longer
_CHUNK = 5000  # windows at once. More take memory
_MOST_NAMED = 3
_ADVICE = {
    "noisier": "The plant seems the same otherwise.",
    "stuck": "Check that sensor, and do not train or calibrate on those rows.",
    "dead": "Check that actuator, and do not train or calibrate on those rows.",
    "biased": "Check that sensor and look for a new load, before you train or calibrate again.",
    "changed": "Check that actuator. If it is sound, the plant has changed.",
    "unlogged": "Keep that input within the log's range, or let the model learn the new one.",
}


class Diagnosis(NamedTuple):
    text: str  # "" if no alarm was raised
    faulty: bool = False  # wider sets are no remedy


def diagnosis(predictor: Predictor, part: Part, path: str, folder: str | None = None) -> Diagnosis:
    """Diagnose the rows `part` of the log at `path`.

    `folder` is where the predictor was loaded from. Both paths only serve to word the advice.
    """
    for segment in part.segments:
        if cause := frozen_stretch(predictor, segment.outputs, segment.inputs):
            text = f"At one point of this log, {cause}. Cut those rows out first."
            return Diagnosis(text, faulty=True)
    return summary(Counter(_alarms_along(predictor, part)), predictor, path, folder)


def summary(
    alarm_rows: Counter[Alarm], predictor: Predictor, path: str, folder: str | None
) -> Diagnosis:
    """Name the alarms that were on for the most rows, and advise on the first of them."""
    if not alarm_rows:
        return Diagnosis("")
    longest = alarm_rows.most_common(_MOST_NAMED)
    named = "; ".join(f"{alarm}, in {counted(rows, 'row')}" for alarm, rows in longest)
    kind = longest[0][0].kind
    advice = _ADVICE[kind]
    if kind in ("changed", "unlogged"):
        advice += f" {_retraining(predictor, path, folder)}"
    return Diagnosis(f"Alarms: {named}. {advice}", faulty=kind != "noisier")


def _alarms_along(predictor: Predictor, part: Part) -> Iterator[Alarm]:
    """Yield each alarm once for every row in which it is on."""
    watch = Watch(predictor)
    order = predictor.order
    skipped = max(part.rows - _MOST_ROWS, 0)
    part = part.between(skipped, part.rows)
    row_numbers = iter(skipped + part.starts(order, 1) + 1)
    for windows in part.windows(order + 1).chunks(_CHUNK):
        outputs = unwrapped(windows.outputs, predictor.whole_turns, anchor=-2)
        errors, deviations = watch.errors(Runs(windows.inputs, outputs))
        for newest in zip(outputs[:, -1], windows.inputs[:, -1], errors, deviations, strict=True):
            watch.update(*newest, f"usable row {next(row_numbers):,}")
            yield from watch.alarms


def _retraining(predictor: Predictor, path: str, folder: str | None) -> str:
    """Give the command that trains on `path` with the options of the predictor's own run."""
    options = _options_of(predictor, path)
    overrides = _overrides_of(folder)
    remark = ""
    if overrides is None:
        remark = "No record of its run is at hand, so add any other options that it had. "
    for override in overrides or []:
        key = override.partition("=")[0].lstrip("+~")
        if key not in ("data.path", "data.inputs", "data.outputs") and not key.startswith("hydra"):
            options[key] = shlex.quote(override)
    return f"{remark}Train again: zonoreach train {' '.join(options.values())}"


def _overrides_of(folder: str | None) -> list[str] | None:
    """Read the overrides of the predictor's run, or return None if it is not in its run folder."""
    if folder is None:
        return None
    run = Path(folder).expanduser().resolve()
    for name in ("predictor.json", "predictor"):
        run = run.parent if run.name == name else run
    if not (run / "run.json").exists():
        return None
    return read_json(run / "run.json", lambda record: list(map(str, record["overrides"])))


def _options_of(predictor: Predictor, path: str) -> dict[str, str]:
    """Return the training options that the predictor itself records, as typed, by key."""
    layout = predictor.layout
    angles = [
        name for name, turn in zip(layout.outputs, predictor.whole_turns, strict=True) if turn
    ]
    optional = {
        "disturbances": list(layout.disturbances),
        "angles": angles,
        "time": "none" if layout.timeless else layout.time,
        "run": "none" if layout.one_series else layout.run,
        "unit": layout.plant,
        "period": layout.period if layout.resampled else None,
        "fill": layout.fill,
        "missing": list(layout.missing),
        "tag": layout.tag,
        "value": layout.value,
    }
    needed = {"inputs": [*as_logged(layout).inputs], "outputs": [*layout.outputs]}
    data = {"path": path, **needed, **{key: value for key, value in optional.items() if value}}
    options: dict[str, object] = {"data": "log"}
    options |= {f"data.{key}": value for key, value in data.items()}
    options |= {"horizon": predictor.horizon, "delta": predictor.delta}
    if (mode := predictor.rule().mode) != "per_step":
        options["calibration"] = mode
    return {key: typed(key, value) for key, value in options.items()}
