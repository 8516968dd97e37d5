"""The envelope of a log: set-membership prediction with the kept model as the one regressor.

For each step and output, the error e of the model's prediction m is taken to lie within a bound of
some line, e = slope * m + offset. With two parameters, those that fit the data form a polygon,
whose corners are known in closed form. docs/guarantees.md has the assumptions and the proof.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zonoreach.arrays import Array, Mask, evenly, rounding_floor
from zonoreach.data.query import Query
from zonoreach.data.runs import Runs, Windows
from zonoreach.models.protocols import Enclosure, Model
from zonoreach.reach.bounds import BoundStatus
from zonoreach.reach.refutation import chunk_size
from zonoreach.reach.tube import Tube
from zonoreach.sets import Zonotope
from zonoreach.sets.frame import Frame

_STEEPEST = 1.0  # slope: the plant moves between not at all and twice as far as predicted
_TILTS = np.linspace(-4, 4, 17)  # in largest errors over the range; more outline the data better
_SAMPLE = 2000  # windows that set the directions and the tilts; any choice of those is valid
_SEARCHED = "a search found the extreme plans within the ranges, and may have missed one"


@dataclass(frozen=True, eq=False)
class Outline:
    """The extreme points of the scatter of errors against predictions, which outline its hull.

    For each slope in `tilts`, they are the pairs of least and of greatest
    error − slope · prediction. Each array is (2, horizon, sides, tilts), with the lowest first.
    """

    predictions: Array
    errors: Array

    @classmethod
    def of(cls, predictions: Array, errors: Array, tilts: Array, real: Mask) -> Outline:
        """Outline pairs (count, horizon, sides), ignoring those that are not `real`."""
        picks = np.empty((2, *tilts.shape), dtype=int)
        for index in range(tilts.shape[-1]):
            tilted = errors - tilts[..., index] * predictions
            picks[0, ..., index] = np.where(real, tilted, np.inf).argmin(axis=0)
            picks[1, ..., index] = np.where(real, tilted, -np.inf).argmax(axis=0)
        step, side = np.indices((*tilts.shape[:-1], 1))[:2]
        return cls(predictions[picks, step, side], errors[picks, step, side])

    def pairs(self) -> tuple[Array, Array]:
        """Return the predictions and the errors in the shape that `of` takes."""
        predictions, errors = (
            np.moveaxis(np.concatenate([lowest, highest], axis=-1), -1, 0)
            for lowest, highest in (self.predictions, self.errors)
        )
        return predictions, errors

    def slopes(self, bound: Array) -> tuple[Array, Array]:
        """Return the least and the largest slope of a line within `bound`; crossed if none is."""
        run = self.predictions[1, ..., :, None] - self.predictions[0, ..., None, :]
        rise = self.errors[1, ..., :, None] - self.errors[0, ..., None, :]
        needed = rise - 2 * bound[..., None, None]  # slope * run must reach this, for every pair
        with np.errstate(divide="ignore", invalid="ignore"):
            impossible = (run == 0) & (needed > 0)
            least = np.where(run > 0, needed / run, np.where(impossible, np.inf, -np.inf))
            largest = np.where(run < 0, needed / run, np.inf)
        least, largest = least.max(axis=(-2, -1)), largest.min(axis=(-2, -1))
        return np.maximum(least, -_STEEPEST), np.minimum(largest, _STEEPEST)


@dataclass(frozen=True, eq=False)
class ModelEnvelope:
    """The kept model with any gain and offset that fit the log, plus the residual bound.

    A side is an output, or with `frames` a combination of outputs.
    """

    lag: int
    frames: tuple[Frame | None, ...]  # one a step
    normals: Array  # (horizon, sides, n_y)
    middle: Array  # (horizon, sides): predictions are counted from here
    tilts: Array  # (horizon, sides, tilts), rising
    outline: Outline
    side_bound: Array  # (horizon, sides)
    status: BoundStatus

    @classmethod
    def fit(
        cls,
        model: Model,
        stream: Windows,
        order: int,
        margin: float,
        slanted: bool = False,
        held_out: Array | None = None,
    ) -> ModelEnvelope:
        """Fit with a bound of `margin` times the model's largest error on `stream`.

        A flexible model follows the rows that it was fitted to, most of all in a regime that the
        log visits once. So the `held_out` errors of its folds, (count, horizon, n_y), count too.

        The bound is not the least that a line allows: under feedback a line can read disturbances
        off the later inputs, and the model itself, fitted one step ahead, cannot.
        """
        sampled = evenly(len(stream), _SAMPLE)
        sample = stream.take(sampled)
        outcomes = sample.outputs[:, order:]
        path = _path(model, sample, order)
        clouds = (outcomes - path).swapaxes(0, 1)
        frames = tuple(Frame.fit(cloud) if slanted else None for cloud in clouds)
        normals = np.stack([np.eye(path.shape[-1]) if f is None else f.normals for f in frames])
        along = _along(normals, path)
        errors = _along(normals, outcomes - path)
        floor = _along(np.abs(normals), rounding_floor(outcomes))
        steepness = np.abs(errors).max(axis=0) / (np.ptp(along, axis=0) + floor)
        middle = along.mean(axis=0)
        tilts = steepness[..., None] * _TILTS
        outline = Outline.of(along - middle, errors, tilts, np.array(True))
        envelope = cls(order, frames, normals, middle, tilts, outline, floor, BoundStatus(False))
        for pairs in envelope._pairs(stream.without(sampled), model):
            outline = envelope._joined(outline, *pairs)
        largest = np.abs(outline.errors).max(axis=(0, -1))
        if held_out is not None:
            largest = np.maximum(largest, np.abs(_along(normals, held_out)).max(axis=0))
        bound = margin * largest + floor
        envelope = replace(envelope, outline=outline, side_bound=bound)
        if np.isfinite(tilts).all() and np.isfinite(bound).all():
            return envelope
        return envelope.refuted("some of the model's predictions are not finite")

    @property
    def absence(self) -> str:
        return ""

    @cached_property
    def bound(self) -> Array:
        return self._enclosed(np.zeros_like(self.side_bound), self.side_bound).radius

    def tube(self, query: Query, answer: Enclosure, *, tight: bool = False) -> Tube:
        """Return the tube. The closed form is exact for the polygon, so `tight` adds nothing."""
        condition = "" if query.is_measured else ", for runs that start inside the query's sets"
        claim = self.status.claim(condition)
        sets = self.closed_form(query, answer)
        return Tube.of(sets, claim if answer.proven else claim.unproven(_SEARCHED))

    def closed_form(self, query: Query, answer: Enclosure) -> Zonotope:
        center = _along(self.normals, answer.sets.center)
        reach: Array | float = 0.0
        if answer.sweep.count:
            reach = np.abs(self.normals @ answer.sweep.generators).sum(axis=-1)
        # No slope is under -1, so both ends rise with the prediction.
        lower = self._end(center - reach, upper=False)
        upper = self._end(center + reach, upper=True)
        return self._enclosed((lower + upper) / 2, (upper - lower) / 2)

    def worth_tightening(self, *, decides: bool) -> bool:
        return False

    def ratios(self, windows: Runs, model: Model) -> Array:
        errors = windows.outputs[:, self.lag :] - _path(model, windows, self.lag)
        return _along(self.normals, errors) / self.side_bound

    def tried(self, stream: Windows, model: Model) -> ModelEnvelope:
        if self.status.objection:
            return self
        outline = self.outline
        for predictions, errors, real in self._pairs(stream, model):
            # The sets hold every error within the bound, since the model itself meets it.
            beyond = ~(np.abs(errors) <= self.side_bound).all(axis=(1, 2))  # NaN too
            along = predictions[beyond] + self.middle
            outputs = along + errors[beyond]
            lower, upper = self._end(along, upper=False), self._end(along, upper=True)
            held = (outputs >= lower) & (outputs <= upper)
            if (real[beyond] & ~held).any():
                return self.refuted("held-out data leave the sets, so the residual bound is false")
            outline = self._joined(outline, predictions, errors, real)
        least, largest = outline.slopes(self.side_bound)
        if (least > largest).any():
            return self.refuted(
                "the held-out data contradict the estimated residual bound: no gain and offset "
                "bring the model within it"
            )
        return self

    def refuted(self, objection: str, /) -> ModelEnvelope:
        return replace(self, status=replace(self.status, objection=objection))

    def _pairs(self, stream: Windows, model: Model) -> Iterator[tuple[Array, Array, Mask]]:
        """Yield chunks of predictions and errors, with a mask that is false for padding."""
        size = chunk_size(stream)
        order = self.lag
        whole = (
            (chunk, np.ones((len(chunk), stream.length), bool)) for chunk in stream.chunks(size)
        )
        for pieces in (whole, stream.cut_short(order + 1, size)):
            for windows, real in pieces:
                path = _path(model, windows, order)
                errors = _along(self.normals, windows.outputs[:, order:] - path)
                yield _along(self.normals, path) - self.middle, errors, real[:, order:, None]

    def _joined(self, outline: Outline, predictions: Array, errors: Array, real: Mask) -> Outline:
        """Extend `outline` by more pairs."""
        known, known_errors = outline.pairs()
        real = np.concatenate([np.ones((len(known), *real.shape[1:]), bool), real])
        predictions, errors = np.vstack([known, predictions]), np.vstack([known_errors, errors])
        return Outline.of(predictions, errors, self.tilts, real)

    def _end(self, predictions: Array, *, upper: bool) -> Array:
        """Return the greatest or the least output that any corner of the polygon allows."""
        chain, sign = (0, 1.0) if upper else (1, -1.0)
        slopes, offsets = (part[chain] for part in self._corners)
        lines = sign * slopes * (predictions - self.middle)[..., None] + sign * offsets
        farthest: Array = sign * (lines.max(axis=-1) + self.side_bound)
        return predictions + farthest

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        """The polygon's slopes and offsets: along its top, and along its bottom.

        A line may pass at most the bound above the lowest pairs. So the top turns where a line
        through two neighbours of them is raised by the bound, and ends at the extreme slopes.
        """
        predictions, errors = self.outline.predictions, self.outline.errors
        least, largest = (end[..., None] for end in self.outline.slopes(self.side_bound))
        run, rise = np.diff(predictions), np.diff(errors)
        edges = np.divide(rise, run, out=np.zeros_like(run), where=run != 0)
        ends = np.broadcast_to([-np.inf, np.inf], (*edges.shape[:-1], 2))
        slopes = np.concatenate([edges, ends], axis=-1).clip(least, largest)
        offsets = errors[..., None, :] - slopes[..., None] * predictions[..., None, :]
        bound = self.side_bound[..., None]
        return slopes, np.stack([offsets[0].min(axis=-1) + bound, offsets[1].max(axis=-1) - bound])

    def _enclosed(self, center: Array, radius: Array) -> Zonotope:
        """Enclose the outputs that are within `radius` of `center` on each side."""
        if not any(self.frames):
            return Zonotope.box(center, radius)
        sets = []
        for step, frame in enumerate(self.frames):
            bounds = center[..., [step], :], radius[..., [step], :]
            sets.append(Zonotope.box(*bounds) if frame is None else frame.enclose(*bounds))
        return Zonotope.concatenate(sets, axis=-1)


def _path(model: Model, windows: Runs, order: int) -> Array:
    return model.sets(Query.measured(windows, order)).center


def _along(normals: Array, outputs: Array) -> Array:
    """Project outputs (..., horizon, n_y) onto each side, (..., horizon, sides)."""
    projected: Array = (normals @ outputs[..., None])[..., 0]
    return projected
