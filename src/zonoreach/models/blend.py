"""How far to depart from the linear model: as far as the validation data support."""

from dataclasses import replace
from itertools import product

import numpy as np

from zonoreach.arrays import Array
from zonoreach.data.examples import Examples
from zonoreach.data.parts import BLOCKS
from zonoreach.models.comparison import CLEAR, clearly_better
from zonoreach.models.direct import DirectModel
from zonoreach.models.linear import box_reach

_SHARES = (0.0, 0.5, 1.0)  # of each correction. With more of them, one may win by chance


def choose_blend(
    model: DirectModel, fitting: Examples, validation: Examples, delta: float
) -> tuple[DirectModel, str, str]:
    """The model to use, what was chosen, and the evidence.

    A blend must be narrower than the linear boxes at equal validation coverage, and its loss must
    be clearly lower throughout the validation data, not in one lucky stretch.
    """
    linear = replace(model, center_share=0.0, size_share=0.0, reach=model.linear.reach)
    if model.network is None:
        return linear, "the linear answer", "No network was trained."
    seen, unseen = (_Corrected(model, examples) for examples in (fitting, validation))
    linear_width, linear_loss = unseen.judge(linear, delta)
    best, best_ratio, least_ratio = linear, 1.0, np.inf
    for center_share, size_share in list(product(_SHARES, _SHARES))[1:]:
        blend = replace(model, center_share=center_share, size_share=size_share)
        blend = replace(blend, reach=box_reach(seen.standardised(blend)[0], delta))
        width, loss = unseen.judge(blend, delta)
        ratio = float((width / linear_width).mean())
        least_ratio = min(least_ratio, ratio)
        if ratio < best_ratio and _loses_less(loss, linear_loss):
            best, best_ratio = blend, ratio
    if best is linear:
        evidence = (
            f"On validation data the network's best blend is {least_ratio:.3f} times as wide, "
            "which is no sure gain."
        )
        return linear, "the linear answer", evidence
    chosen = (
        f"{best.center_share:.0%} of the network's correction to the centre, "
        f"and {best.size_share:.0%} of that to the size"
    )
    return best, chosen, f"On validation data it is {best_ratio:.3f} times as wide as linear."


class _Corrected:
    """Outcomes and the network's corrections, in the linear model's deviations."""

    def __init__(self, model: DirectModel, examples: Examples) -> None:
        center, self._deviation = model.linear.moments(examples.query)
        self._errors = model.linear.errors(examples)
        shift, log_size = model.corrections(examples.query, center)
        self._shift, self._log_size = shift[:, None], log_size[:, None]

    def standardised(self, blend: DirectModel) -> tuple[Array, Array]:
        """The errors over the blend's sizes, and those sizes."""
        size = np.exp(blend.size_share * self._log_size)
        return (self._errors - blend.center_share * self._shift) / size, size

    def judge(self, blend: DirectModel, delta: float) -> tuple[Array, Array]:
        """Mean radii (horizon, n_y) at a coverage of 1 - δ here, and each example's loss."""
        errors, size = self.standardised(blend)
        scale = np.quantile(np.abs(errors / blend.reach).max(axis=-1), 1 - delta, axis=(0, 1))
        radius = scale[:, None] * blend.reach * (size[:, 0] * self._deviation).mean(axis=0)
        # Calibration will rescale the sets, so the loss is taken at its best scale.
        penalty = size * np.square(errors)
        best = np.sqrt((penalty.mean(axis=(0, 1)) + 1e-300) / size.mean(axis=(0, 1)))
        return radius + 1e-300, (size * best + penalty / best).mean(axis=(1, 2, 3))


def _loses_less(loss: Array, linear_loss: Array) -> bool:
    """Judged by blocks of examples, since neighbouring windows of a log share their samples."""
    if len(loss) < BLOCKS:
        return False
    blocks = np.array_split(np.arange(len(loss)), BLOCKS)
    gains = [np.log(linear_loss[block].mean() / loss[block].mean()) for block in blocks]
    return bool(clearly_better(gains, CLEAR))
