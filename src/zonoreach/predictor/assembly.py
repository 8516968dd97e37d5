"""From trained weights to a calibrated predictor."""

from dataclasses import replace

import numpy as np

from zonoreach.arrays import Array
from zonoreach.conformal.shaping import MOST_SHAPED, Fitted, Shaping
from zonoreach.conformal.slant import Slant
from zonoreach.data.examples import against_outcomes
from zonoreach.data.split import Material
from zonoreach.errors import InputError
from zonoreach.evaluation.quoting import with_test_coverage
from zonoreach.evaluation.tally import thinned
from zonoreach.models.blend import choose_blend
from zonoreach.models.direct import DirectCoder
from zonoreach.models.linear import LinearModel
from zonoreach.models.onestep.folds import Fits
from zonoreach.models.onestep.mixture import Rolled, finished
from zonoreach.models.onestep.model import StepCoder
from zonoreach.models.protocols import Surrogate
from zonoreach.models.rollout import RolloutCoder
from zonoreach.models.weights import Weights
from zonoreach.predictor.baselines import Baselines
from zonoreach.predictor.evidence import Evidence
from zonoreach.predictor.log_domain import UNIDENTIFIED, LogDomain
from zonoreach.predictor.predictor import Predictor
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.facing import faced
from zonoreach.reach.rolled_envelope import rolled_envelope
from zonoreach.reach.tube import Method
from zonoreach.training.curriculum import Curriculum
from zonoreach.training.settings import Settings

_TICKS = 1.5  # a set of this radius holds the next tick from anywhere within the present one


def calibrated(
    weights: Weights,
    curriculum: Curriculum,
    material: Material,
    baselines: Baselines,
    settings: Settings,
) -> Predictor:
    """Fix the network on validation data, and calibrate it. No set owes anything to test data."""
    coder, linear, models = curriculum.coder, curriculum.linear, material.models
    evidence = domain = rolled = None
    shaping = _shaping(material, settings)
    if isinstance(coder, StepCoder) and models is not None:
        rolled = finished(coder, weights, models, models.known, shaping)
        coder, linear = rolled.coder, rolled.coder.linear
        domain = LogDomain.fit(models.known, models.shape)
        material.notes.chose("transformer", *rolled.choice)
        if models.everything is not None:
            evidence = _pooled(rolled, domain, material)
        else:
            _note_identification(domain, material)
    elif isinstance(coder, DirectCoder):
        fitting = material.fitting.examples
        coder, chosen, why = choose_blend(
            coder,
            weights,
            thinned(fitting, 20_000 * fitting.outcomes.shape[1]),
            material.validation.examples,
            settings.delta,
        )
        material.notes.chose("transformer", chosen, why)
    surrogate = Surrogate(coder, weights, settings.inflated_feedback)
    if rolled is None:
        slants, gain = _validated_slants(surrogate, linear, material, shaping)
    else:
        slants, gain = (rolled.transformer.slant, rolled.linear.slant), rolled.gain
    if gain is not None:
        material.notes.chose("shape", settings.shape, shaping.advice(gain))
    evidence = evidence or Evidence.gather(
        surrogate,
        linear,
        settings.rule,
        material.calibration,
        exchangeable=material.exchangeable,
        retained=material.retained,
        domain=domain,
        least=shaping.least,
        slants=slants,
    )
    predictor = Predictor(
        dimensions=material.calibration.query.dimensions,
        layout=material.layout,
        constant=material.constant,
        measured=settings.query == "measured",
        surrogate=surrogate,
        linear=linear,
        evidence=replace(evidence, remark=material.remark),
        envelope=baselines.envelope or material.notes.skipped["envelope"],
        gaps=material.gaps,
        turns=models.known.turns if models is not None and models.known.turns.any() else None,
    )
    return with_test_coverage(predictor, material, slanted=isinstance(coder, RolloutCoder))


def completed(
    tested: Predictor, curriculum: Curriculum, material: Material, settings: Settings
) -> Predictor:
    """The predictor to keep. With blocks, it is `tested` made again from every row of the log.

    No row is then left to test it, so its notes quote the coverage of `tested`.
    """
    models, coder = material.models, curriculum.coder
    if models is None or models.everything is None or not isinstance(coder, StepCoder):
        return tested
    rolled = finished(
        coder, tested.surrogate.weights, models, models.whole, _shaping(material, settings)
    )
    material.notes.chose("transformer of the saved predictor", *rolled.choice)
    domain = LogDomain.fit(models.whole, models.shape)
    _note_identification(domain, material)
    evidence = _pooled(rolled, domain, material)
    evidence = replace(
        evidence,
        transformer=replace(evidence.transformer, tested=tested.evidence.transformer.tested),
        linear=replace(evidence.linear, tested=tested.evidence.linear.tested),
    )
    return replace(
        tested,
        surrogate=replace(tested.surrogate, coder=rolled.coder),
        linear=rolled.coder.linear,
        evidence=evidence,
        envelope=_whole_envelope(tested.envelope, models.whole, material, settings),
    )


def _shaping(material: Material, settings: Settings) -> Shaping:
    return Shaping(settings.rule, _least(material), settings.slanted)


def _validated_slants(
    surrogate: Surrogate, linear: LinearModel, material: Material, shaping: Shaping
) -> tuple[tuple[Slant | None, Slant | None], float | None]:
    """The slants of both models, from validation data, and the gain of the first that has boxes."""
    examples = thinned(material.validation.examples, MOST_SHAPED)

    def fitted(method: Method) -> Fitted:
        sets = against_outcomes(method(examples.query).sets)
        errors, radii = np.broadcast_arrays(examples.outcomes - sets.center, sets.radius)
        rows = (-1, *errors.shape[-2:])
        return shaping.fit(errors.reshape(rows), radii.reshape(rows) + linear.floor)

    if isinstance(surrogate.coder, RolloutCoder):  # which learns slanted sets from its labels
        own = fitted(linear)
        return (None, own.slant), own.gain
    own = fitted(surrogate)
    return (own.slant, fitted(linear).slant if shaping.slanted else None), own.gain


def _note_identification(domain: LogDomain, material: Material) -> None:
    if not domain.identified:
        material.notes.warnings.append(f"No plan gets a guarantee, because {UNIDENTIFIED}.")


def _least(material: Material) -> Array | None:
    ticks = material.ticks
    return np.asarray(_TICKS * ticks) if ticks is not None and ticks.any() else None


def _pooled(rolled: Rolled, domain: LogDomain, material: Material) -> Evidence:
    found = Evidence(rolled.transformer, rolled.linear, domain, False, False, query=None)
    return found.widened(_least(material))


def _whole_envelope(
    tested: Envelope | str, fits: Fits, material: Material, settings: Settings
) -> Envelope | str:
    """An estimated bound that the test rows have not refuted is widened to cover them too."""
    if not isinstance(tested, Envelope) or tested.status.given or tested.status.objection:
        return tested
    chosen = settings.envelope
    stream = material.recordings.every_window(tested.order + tested.dimensions.horizon)
    try:
        envelope = rolled_envelope(
            fits, stream, material.names, chosen.margin, chosen.lag, settings.slanted
        )
    except InputError:
        return tested
    return faced(envelope.thinned(), stream, envelope.windows)
