"""The set-based methods of a run, each with the guarantee that the data leave it."""

from dataclasses import dataclass

import numpy as np

from zonoreach.data.runs import Runs
from zonoreach.data.split import Material
from zonoreach.errors import InputError, SolverError
from zonoreach.reach import Algorithm1, Envelope
from zonoreach.reach.facing import covering, faced
from zonoreach.reach.ho_kalman import HoKalman
from zonoreach.reach.rolled_envelope import rolled_envelope
from zonoreach.training.settings import Settings
from zonoreach.training.structure import one_step_windows

_MOST_WINDOWS = 10_000  # for the realisation, and to start estimating a bound from


@dataclass(frozen=True, eq=False)
class Baselines:
    """A method that the data do not allow is None, and the notes say why."""

    algorithm1: Algorithm1 | None
    ho_kalman: HoKalman
    envelope: Envelope | None


def fit_baselines(material: Material, settings: Settings) -> Baselines:
    """An estimated bound covers all of a log but its test rows. Any row can refute a bound."""
    notes, structure = material.notes, material.structure
    algorithm1 = envelope = None
    try:
        algorithm1 = _algorithm1(material, settings)
    except (InputError, SolverError) as error:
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

    def fit(held_out: Runs) -> Algorithm1:
        return Algorithm1.fit(
            recordings.one_step,
            bound=chosen.bound,
            generators=None if chosen.bound is None else chosen.generators,
            held_out=held_out,
            margin=chosen.margin,
            constant=chosen.constant,
            set_aside=np.flatnonzero(np.ptp(recordings.one_step.inputs, axis=(0, 1)) == 0).tolist(),
            reduction_order=chosen.reduction_order,
            names=material.names,
        )

    held_out = one_step_windows(recordings.validation, order, _MOST_WINDOWS)
    # Labels train the network, which must owe nothing to the rows that calibrate it.
    if (
        chosen.bound is not None
        or recordings.covered is None
        or settings.objective.kind == "labels"
    ):
        model = fit(held_out)
    else:
        model, _ = covering(fit, held_out, recordings.covered.windows(order + 1), chosen.margin)
    if material.doubt and chosen.bound is None:
        return model.doubted(material.doubt)
    return faced(model, recordings.every_window(order + 1), recordings.one_step)


def _envelope(material: Material, settings: Settings) -> Envelope:
    chosen, recordings, structure = settings.envelope, material.recordings, material.structure
    query, pool = material.calibration.query, recordings.fitting
    typical, lag = None, chosen.lag
    if settings.query == "ensemble":  # the shared query is context, not calibration data
        typical = material.fitting.examples.query[:50] if query.shape else query

    def fit(windows: Runs) -> Envelope:
        nonlocal lag
        envelope = Envelope.fit(
            windows,
            structure.order,
            bound=chosen.bound,
            margin=chosen.margin,
            lag=lag,
            feedthrough=structure.feedthrough,
            typical=typical,
            slanted=settings.slanted,
            names=material.names,
        )
        lag = envelope.lag
        return envelope

    if chosen.bound is None and recordings.covered is not None and material.models is not None:
        stream = recordings.covered.windows(pool.rows)
        envelope = rolled_envelope(
            material.models.known, stream, material.names, chosen.margin, lag, settings.slanted
        )
        pool = envelope.windows or pool
    elif chosen.bound is None and recordings.covered is not None:
        stream = recordings.covered.windows(pool.rows)
        pool = stream.spread(max(len(pool), min(2 * len(pool), _MOST_WINDOWS)))
        envelope, pool = covering(fit, pool, stream, chosen.margin)
    else:
        envelope = fit(pool)
    if chosen.lag is None and chosen.bound is None:
        material.notes.chose("envelope lag", envelope.lag, "The narrowest without the test data.")
    if query.joint is None:  # only a joint query needs them all
        envelope = envelope.thinned()
    if material.doubt and chosen.bound is None:
        return envelope.doubted(material.doubt)
    return faced(envelope, recordings.every_window(pool.rows), pool)
