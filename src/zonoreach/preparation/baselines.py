"""The set-based methods of a run, each with the guarantee that the data leave it."""

from dataclasses import dataclass, replace

import numpy as np

from zonoreach.errors import InputError, SolverError
from zonoreach.predictor import checked_envelope
from zonoreach.preparation.material import Material
from zonoreach.preparation.structure import one_step_windows
from zonoreach.reach import Algorithm1, Envelope
from zonoreach.reach.ho_kalman import HoKalman
from zonoreach.settings import Settings

_MOST_WINDOWS = 10_000  # for the realisation, and to test Algorithm 1's bound


@dataclass(frozen=True, eq=False)
class Baselines:
    """A method that the data do not allow is None, and the notes say why."""

    algorithm1: Algorithm1 | None
    ho_kalman: HoKalman
    envelope: Envelope | None


def fit_baselines(material: Material, settings: Settings) -> Baselines:
    """Held-out and test data never change a set here. They can only take a guarantee away."""
    notes, structure = material.notes, material.structure
    algorithm1 = envelope = None
    try:
        algorithm1 = _algorithm1(material, settings)
    except (InputError, SolverError) as error:
        if settings.objective.kind == "labels":
            raise InputError(
                f"objective=labels takes its labels from Algorithm 1. {error}"
            ) from None
        notes.skipped["matrix_zonotope"] = str(error)
    try:
        envelope = _envelope(material, settings)
    except (InputError, SolverError) as error:
        notes.skipped["envelope"] = str(error)
    for name, method in (("matrix_zonotope", algorithm1), ("envelope", envelope)):
        if method is not None and method.status.objection:
            notes.warnings.append(f"{name} has no guarantee: {method.status.objection}.")
    windows = material.recordings.fitting
    stride = -(-len(windows) // _MOST_WINDOWS)
    ho_kalman = HoKalman.fit(windows[::stride], structure.order, structure.feedthrough)
    return Baselines(algorithm1, ho_kalman, envelope)


def _algorithm1(material: Material, settings: Settings) -> Algorithm1:
    chosen, recordings, order = settings.algorithm1, material.recordings, material.structure.order
    held_out, test = (
        one_step_windows(windows, order, _MOST_WINDOWS)
        for windows in (recordings.validation, recordings.test)
    )
    model = Algorithm1.fit(
        recordings.one_step,
        bound=chosen.bound,
        held_out=held_out,
        margin=chosen.margin,
        constant=chosen.constant,
        set_aside=np.flatnonzero(np.ptp(recordings.one_step.inputs, axis=(0, 1)) == 0).tolist(),
        reduction_order=chosen.reduction_order,
        names=material.names,
    )
    if material.doubt and chosen.bound is None:
        return model.doubted(material.doubt)
    for windows in (held_out, test):
        model = model.tested(windows.concatenate([recordings.one_step, windows]))
    return model


def _envelope(material: Material, settings: Settings) -> Envelope:
    chosen, recordings, structure = settings.envelope, material.recordings, material.structure
    query = material.calibration.query
    typical = None
    if settings.query == "ensemble":  # the shared query is context, not calibration data
        typical = material.fitting.examples.query[:50] if query.shape else query
    envelope = Envelope.fit(
        recordings.fitting,
        structure.order,
        bound=chosen.bound,
        margin=chosen.margin,
        lag=chosen.lag,
        feedthrough=structure.feedthrough,
        typical=typical,
        names=material.names,
    )
    if chosen.lag is None and chosen.bound is None:
        material.notes.chose("envelope lag", envelope.lag, "The narrowest on the fitting data.")
    if query.joint is None:
        envelope = replace(envelope, windows=None)  # only a joint query needs them
    if material.doubt and chosen.bound is None:
        return envelope.doubted(material.doubt)
    for windows in (recordings.validation, recordings.test):
        envelope = checked_envelope(envelope, recordings.fitting, windows)
    return envelope
