"""Why a predictor misses on later rows: more noise, or a plant that has changed.

Noise leaves the errors centred on zero, whatever the inputs were. After a change they have a bias,
or follow the inputs. The first calls for wider sets, and the second for a new model. A frozen
sensor can look like either, and calls for neither.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.logs.names import quoted, typed
from zonoreach.data.logs.words import as_logged
from zonoreach.data.parts import BLOCKS, Part
from zonoreach.data.sensors import unwrapped
from zonoreach.evaluation.report.jobs import read_json
from zonoreach.evaluation.report.text import percent
from zonoreach.predictor import Predictor
from zonoreach.predictor.frozen import frozen_stretch

_MOST_WINDOWS, _LEAST_WINDOWS = 2000, 100
_MISSES = 3.0  # times δ, and at least 5%: a miss rate that needs a cause
_SYSTEMATIC = 0.35  # of the errors' square: what a bias and the inputs must explain
_RECENT = 4  # rows of the history that are read one by one


class Diagnosis(NamedTuple):
    changed: bool
    text: str  # "" if the tubes miss no more than they may
    frozen: bool = False  # a sensor seems frozen, so the rows say nothing of the plant


def diagnosis(predictor: Predictor, part: Part, path: str, folder: str | None = None) -> Diagnosis:
    """From later rows, of the file `path`. The newest of them are also judged alone.

    `folder` is where the predictor was loaded from.
    """
    for segment in part.segments:
        if cause := frozen_stretch(predictor, segment.outputs, segment.inputs):
            text = f"At one point of this log, {cause}. Cut those rows out first."
            return Diagnosis(False, text, frozen=True)
    if (turns := predictor.turns) is not None:
        part = Part(tuple(replace(s, outputs=unwrapped(s.outputs, turns)) for s in part.segments))
    noisier = ""
    for newest in _tails(part, predictor.order + predictor.horizon):
        windows = newest.windows(predictor.order + predictor.horizon).spread(_MOST_WINDOWS)
        examples = Examples.measured(windows, predictor.order)
        sets = predictor.transformer_tube(examples.query).sets
        errors = np.nan_to_num(examples.outcomes[:, 0] - sets.center)
        missed = (np.abs(errors) > sets.radius).mean(axis=0)
        too_often = missed > max(_MISSES * predictor.delta, 0.05)
        if not too_often.any():
            continue
        explained = np.where(too_often, _systematic_share(examples, errors), 0)
        changed = explained.max() >= _SYSTEMATIC
        output = (explained if changed else missed).max(axis=0).argmax()
        seen = (
            f"in the last {newest.rows:,} rows {quoted(predictor.layout.outputs[output])} left the "
            f"tube up to {percent(missed[:, output].max())} of the time"
        )
        if changed:
            return Diagnosis(
                True,
                f"The plant has changed, or runs where it was never logged: {seen}, with errors "
                "that have a bias or follow the inputs. Wider sets would only hide that. "
                + _advice(predictor, path, folder),
            )
        noisier = noisier or (
            f"The plant seems the same, but noisier: {seen}, with errors that show no bias and do "
            "not follow the inputs."
        )
    return Diagnosis(False, noisier)


def _advice(predictor: Predictor, path: str, folder: str | None) -> str:
    """The command that trains on `path` as the predictor was trained on its own log."""
    options, remark = _options_of(predictor, path), ""
    if (overrides := _overrides_of(folder)) is None:
        remark = "No record of its run is at hand, so add any other options that it had. "
    for override in overrides or []:
        key = override.partition("=")[0].lstrip("+~")
        if key not in ("data.path", "data.inputs", "data.outputs") and not key.startswith("hydra"):
            options[key] = shlex.quote(override)
    return f"{remark}Train again: zonoreach train {' '.join(options.values())}"


def _overrides_of(folder: str | None) -> list[str] | None:
    """Those of the run that saved the predictor. None if that has been moved or recalibrated."""
    if folder is None:
        return None
    run = Path(folder).expanduser().resolve()
    for name in ("predictor.json", "predictor"):
        run = run.parent if run.name == name else run
    if not (run / "run.json").exists():
        return None
    return read_json(run / "run.json", lambda record: list(map(str, record["overrides"])))


def _options_of(predictor: Predictor, path: str) -> dict[str, str]:
    """The options that the predictor itself shows, each as it is typed, by its key."""
    layout = predictor.layout
    angles = [
        name for name, turn in zip(layout.outputs, predictor.whole_turns, strict=True) if turn
    ]
    optional = {
        "disturbances": list(layout.disturbances),
        "angles": angles,
        "time": "none" if layout.timeless else layout.time,
        "run": "none" if layout.one_series else layout.run,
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


def _tails(part: Part, length: int) -> Iterator[Part]:
    """All rows, then their newest half, quarter and eighth, while those have enough windows."""
    for share in (1, 2, 4, 8):
        tail = part.between(part.rows - part.rows // share, part.rows)
        if tail.count(length) >= max(_LEAST_WINDOWS, 2 * length):
            yield tail


def _systematic_share(examples: Examples, errors: Array) -> Array:
    """What a bias and the history's inputs explain of the errors' square, (steps, n_y).

    Under a controller the plan's inputs follow the errors, so they are left out. The history's
    follow its sensor noise, which the outputs' last changes are first given the chance to explain.
    """
    outputs, inputs = examples.query.outputs.center, examples.query.inputs.center
    count = len(errors)
    noise = np.diff(outputs[:, -_RECENT - 1 :], axis=1).reshape(count, -1)
    recent = inputs[:, -_RECENT:].reshape(count, -1)
    signals = np.column_stack([noise, np.ones(count), recent, inputs.mean(axis=1)])
    targets = errors.reshape(count, -1)
    without = np.minimum(_held_out_square(noise, targets), np.square(targets).sum(axis=0))
    share = 1 - _held_out_square(signals, targets) / (without + 1e-300)
    return np.asarray(share.reshape(errors.shape[1:]))


def _held_out_square(features: Array, targets: Array) -> Array:
    """The sum of squared errors of least squares, with each block of rows held out in turn."""
    features = features / (np.abs(features).max(axis=0, initial=0) + 1e-300)
    total = np.zeros(targets.shape[1])
    for block in np.array_split(np.arange(len(targets)), BLOCKS):
        known = np.delete(features, block, axis=0), np.delete(targets, block, axis=0)
        weights = np.linalg.lstsq(*known, rcond=1e-6)[0]
        total += np.square(targets[block] - features[block] @ weights).sum(axis=0)
    return total
