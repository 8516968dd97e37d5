"""From trained weights to a calibrated predictor."""

from dataclasses import replace

from zonoreach.evaluation.tally import thinned
from zonoreach.evidence import Evidence
from zonoreach.predictor import Predictor
from zonoreach.preparation.baselines import Baselines
from zonoreach.preparation.curriculum import Curriculum
from zonoreach.preparation.material import Material
from zonoreach.settings import Settings
from zonoreach.surrogate.blend import choose_blend
from zonoreach.surrogate.direct import DirectCoder
from zonoreach.surrogate.model import Surrogate
from zonoreach.surrogate.network import Weights


def calibrated(
    weights: Weights,
    curriculum: Curriculum,
    material: Material,
    baselines: Baselines,
    settings: Settings,
) -> Predictor:
    """Fix the network on validation data, and calibrate it."""
    linear = curriculum.linear
    surrogate = Surrogate(curriculum.coder, weights, settings.inflated_feedback)
    if isinstance(surrogate.coder, DirectCoder):
        fitting = material.fitting.examples
        coder, chosen, why = choose_blend(
            surrogate.coder,
            surrogate.weights,
            thinned(fitting, 20_000 * fitting.outcomes.shape[1]),
            material.validation.examples,
            settings.delta,
        )
        material.notes.chose("transformer", chosen, why)
        surrogate = replace(surrogate, coder=coder)
    evidence = Evidence.gather(
        surrogate,
        linear,
        settings.rule,
        material.calibration,
        exchangeable=material.exchangeable,
        retained=material.retained,
    )
    return Predictor(
        dimensions=material.calibration.query.dimensions,
        layout=material.layout,
        constant=material.constant,
        measured=settings.query == "measured",
        surrogate=surrogate,
        linear=linear,
        evidence=evidence,
        envelope=baselines.envelope or material.notes.skipped["envelope"],
        gaps=material.gaps,
    )
