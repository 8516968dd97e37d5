"""How far to depart from a closed-form model: as far as the validation data support."""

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
from zonoreach.models.linear import box_reach

_SHARES = (0.0, 0.5, 1.0)  # of each correction. With more of them, one may win by chance
Blend = TypeVar("Blend", DirectModel, FleetModel)


def choose_blend(
    model: Blend, fitting: Examples, validation: Examples, delta: float
) -> tuple[Blend, str, str]:
    """The model to use, what was chosen, and the evidence.

    A blend must be narrower than the uncorrected boxes at equal validation coverage, and its loss
    must be clearly lower throughout the validation data, not in one lucky stretch.
    """
    plain = replace(model, center_share=0.0, size_share=0.0)
    answer = f"the {model.baseline} answer"
    if model.network is None:
        return plain, answer, "No network was trained."
    seen, unseen = (_Corrected(model, examples) for examples in (fitting, validation))
    plain_width, plain_loss = unseen.judge(plain, delta)
    best, best_ratio, least_ratio = plain, 1.0, np.inf
    for center_share, size_share in list(product(_SHARES, _SHARES))[1:]:
        blend = replace(model, center_share=center_share, size_share=size_share)
        blend = replace(blend, reach=box_reach(seen.standardised(blend)[0], delta))
        width, loss = unseen.judge(blend, delta)
        ratio = float((width / plain_width).mean())
        least_ratio = min(least_ratio, ratio)
        if ratio < best_ratio and _loses_less(loss, plain_loss, model.price):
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


class _Corrected:
    """Outcomes and the network's corrections, in the uncorrected deviations."""

    def __init__(self, model: CorrectedBoxes, examples: Examples) -> None:
        parts = []
        for some in examples.chunks():
            answer = model.uncorrected(some.query)
            errors = answer.errors(some.outcomes)
            parts.append((answer.deviation, errors, *model.corrections(answer)))
        self._deviation, self._errors, shift, log_size = map(
            np.concatenate, zip(*parts, strict=True)
        )
        self._shift, self._log_size = shift[:, None], log_size[:, None]

    def standardised(self, blend: CorrectedBoxes) -> tuple[Array, Array]:
        """The errors over the blend's sizes, and those sizes."""
        size = np.exp(blend.size_share * self._log_size)
        return (self._errors - blend.center_share * self._shift) / size, size

    def judge(self, blend: CorrectedBoxes, delta: float) -> tuple[Array, Array]:
        """Mean radii (horizon, n_y) at a coverage of 1 - δ here, and each example's loss."""
        errors, size = self.standardised(blend)
        scale = np.quantile(np.abs(errors / blend.reach).max(axis=-1), 1 - delta, axis=(0, 1))
        radius = scale[:, None] * blend.reach * (size[:, 0] * self._deviation).mean(axis=0)
        # Calibration will rescale the sets, so the loss is taken at its best scale.
        penalty = size * np.square(errors)
        best = np.sqrt((penalty.mean(axis=(0, 1)) + 1e-300) / size.mean(axis=(0, 1)))
        return radius + 1e-300, (size * best + penalty / best).mean(axis=(1, 2, 3))


def _loses_less(loss: Array, plain_loss: Array, price: float) -> bool:
    """Judged by blocks of examples, since neighbouring windows of a log share their samples."""
    if len(loss) < BLOCKS:
        return False
    blocks = np.array_split(np.arange(len(loss)), BLOCKS)
    gains = [np.log(plain_loss[block].mean() / loss[block].mean()) for block in blocks]
    return bool(clearly_better(gains, price))
