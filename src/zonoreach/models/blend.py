"""Choose how much of a network's correction to use, on validation data."""

from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import clearly_better
from zonoreach.models.direct import CorrectedBoxes, DirectModel
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.linear import box_reach, z_scores

_SHARES = (0.0, 0.5, 1.0)  # of each correction. With more of them, one may win by chance
Blend = TypeVar("Blend", DirectModel, FleetModel)


def choose_blend(
    model: Blend, fitting: Examples, validation: Examples, delta: float
) -> tuple[Blend, str, str]:
    """Return the model with the best shares of correction, what was chosen, and the evidence.

    A blend must be narrower than the uncorrected boxes at equal validation coverage, and its loss
    must be clearly lower throughout the validation data, not in one lucky stretch.
    """
    plain = replace(model, center_share=0.0, size_share=0.0)
    answer = f"the {model.baseline} answer"
    if model.network is None:
        return plain, answer, "No network was trained."
    on_fitting = _Corrections(model, fitting)
    on_validation = _Corrections(model, validation)
    plain_width, plain_loss = on_validation.width_and_loss(plain, delta)
    best, best_ratio = plain, 1.0
    least_ratio = np.inf  # also among the blends whose loss is not clearly lower
    for center_share, size_share in list(product(_SHARES, _SHARES))[1:]:
        blend = replace(model, center_share=center_share, size_share=size_share)
        blend = replace(blend, reach=box_reach(on_fitting.standardised(blend)[0], delta))
        width, loss = on_validation.width_and_loss(blend, delta)
        ratio = float((width / plain_width).mean())
        least_ratio = min(least_ratio, ratio)
        if ratio < best_ratio and _clearly_lower(loss, plain_loss, model.price):
            best, best_ratio = blend, ratio
    if best is plain:
        evidence = (
            f"On validation data the network's best blend is {least_ratio:.3f} times as wide, "
            "which is no sure gain."
        )
        return plain, answer, evidence
    chosen = (
        f"{best.center_share:.0%} of the network's correction to the centre, "
        f"and {best.size_share:.0%} of that to the size"
    )
    evidence = f"On validation data it is {best_ratio:.3f} times as wide as {model.baseline}."
    return best, chosen, evidence


class _Corrections:
    """Outcomes and the network's corrections, in the uncorrected deviations."""

    def __init__(self, model: CorrectedBoxes, examples: Examples) -> None:
        parts = []
        for chunk in examples.chunks():
            answer = model.uncorrected(chunk.query)
            errors = z_scores(chunk.outcomes, answer.center, answer.deviation)
            parts.append((answer.deviation, errors, *model.corrections(answer)))
        deviation, errors, shift, log_size = map(np.concatenate, zip(*parts, strict=True))
        self._deviation = deviation
        self._errors = errors
        self._shift = shift[:, None]
        self._log_size = log_size[:, None]

    def standardised(self, blend: CorrectedBoxes) -> tuple[Array, Array]:
        """Return the errors over the blend's sizes, and those sizes."""
        size = np.exp(blend.size_share * self._log_size)
        return (self._errors - blend.center_share * self._shift) / size, size

    def width_and_loss(self, blend: CorrectedBoxes, delta: float) -> tuple[Array, Array]:
        """Return mean radii (horizon, n_y) at a coverage of 1 - δ, and each example's loss."""
        errors, size = self.standardised(blend)
        scale = np.quantile(np.abs(errors / blend.reach).max(axis=-1), 1 - delta, axis=(0, 1))
        radius = scale[:, None] * blend.reach * (size[:, 0] * self._deviation).mean(axis=0)
        # Calibration will rescale the sets, so the loss is taken at its best scale.
        penalty = size * np.square(errors)
        best_scale = np.sqrt((penalty.mean(axis=(0, 1)) + 1e-300) / size.mean(axis=(0, 1)))
        return radius + 1e-300, (size * best_scale + penalty / best_scale).mean(axis=(1, 2, 3))


def _clearly_lower(loss: Array, plain_loss: Array, price: float) -> bool:
    """Compare losses by blocks of examples, since neighbouring windows share their samples."""
    if len(loss) < BLOCKS:
        return False
    blocks = np.array_split(np.arange(len(loss)), BLOCKS)
    gains = [np.log(plain_loss[block].mean() / loss[block].mean()) for block in blocks]
    return bool(clearly_better(gains, price))
