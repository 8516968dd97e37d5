"""A run's results: every method on the test data, and the checks on the assumptions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from zonoreach.arrays import evenly
from zonoreach.conformal.intervals import clopper_pearson
from zonoreach.data.examples import Examples
from zonoreach.data.split import Material
from zonoreach.evaluation.report.pictures import Pictures, Trace
from zonoreach.evaluation.tally import (
    Tally,
    evaluate,
    evaluate_adaptive,
    fixed,
    thinned,
    width_at_coverage,
)
from zonoreach.models.onestep.mixture import without_validation
from zonoreach.models.onestep.model import StepCoder
from zonoreach.models.rollout import RolloutCoder
from zonoreach.models.structure import excitation
from zonoreach.predictor import Predictor
from zonoreach.predictor.baselines import Baselines
from zonoreach.predictor.log_domain import LogDomain
from zonoreach.reach import Envelope, Guarantee, Method, Query
from zonoreach.reach.tightening import Tightening
from zonoreach.sets import Zonotope
from zonoreach.training.settings import Settings

FORMAT = 1
_TRACE_ROWS = 300
_LINEAR_PROGRAMS = 200  # test runs for sets whose membership may take an LP each


def tally_of(name: str, method: Method, predictor: Predictor, test: Examples) -> Tally:
    """The method `name` on the test examples, or on a part of them where it is costly."""
    from_algorithm1 = name in ("matrix_zonotope", "tightened")
    learnt = name.startswith("transformer") and _learnt_labels(predictor)
    slanted = name in ("exact", "ho_kalman") or from_algorithm1 or learnt
    if slanted and predictor.dimensions.n_y > 3:
        test = thinned(test, _LINEAR_PROGRAMS)
    elif from_algorithm1 and test.query.shape:
        test = thinned(test, 2000)  # each query passes over all of Algorithm 1's samples
    return evaluate(method, test)


def _learnt_labels(predictor: Predictor) -> bool:
    return isinstance(predictor.surrogate.coder, RolloutCoder)


class Results:
    """`metrics` is the content of metrics.json, and `pictures` what the figures need beside it."""

    def __init__(
        self,
        predictor: Predictor,
        baselines: Baselines,
        material: Material,
        settings: Settings,
        tallied: Mapping[str, Tally] | None = None,  # methods that a test step has measured
    ) -> None:
        self._tallied = tallied or {}
        self._predictor, self._material, self._settings = predictor, material, settings
        self._baselines, self._notes = baselines, material.notes
        self._calibrated: dict[str, Method] = {
            "linear": predictor.linear_tube,
            "transformer": predictor.transformer_tube,
        }
        domain = predictor.evidence.domain
        self._unidentified = isinstance(domain, LogDomain) and not domain.identified
        methods = self._methods()
        entries = {name: self._entry(name, method) for name, method in methods.items()}
        adaptive, trace = self._adaptive()
        self._check_coverage(entries["transformer"])
        self._check_domain()
        diagnostics, ratios = self._diagnostics()
        self.metrics: dict[str, Any] = {
            "format": FORMAT,
            "source": material.source,
            "steps": list(range(predictor.order, predictor.order + predictor.horizon)),
            "outputs": material.layout.outputs,
            "inputs": material.layout.inputs,
            "delta": settings.delta,
            "query": settings.query,
            "calibration": settings.calibration.mode,
            "methods": entries | adaptive,
            "interval_note": self._interval_note(),
            "validation": self._validation(),
            "generalisation": self._generalisation(),
            "diagnostics": diagnostics,
            **vars(self._notes),
        }
        query, samples = self._example()
        tubes = {name: method(query).sets for name, method in methods.items()}
        self.pictures = Pictures(query.outputs, tubes, samples, ratios, trace)

    def _methods(self) -> dict[str, Method]:
        baselines, predictor = self._baselines, self._predictor
        envelope = baselines.envelope and lru_cache(maxsize=1)(baselines.envelope.__call__)
        found: dict[str, Method | None] = {
            **{name: fixed(tube) for name, tube in self._material.references.items()},
            "matrix_zonotope": baselines.algorithm1,
            "tightened": self._tightened(),
            "ho_kalman": baselines.ho_kalman,
            "envelope": envelope,
            "linear": predictor.linear_tube,
            "transformer_raw": predictor.surrogate,
            "transformer": predictor.transformer_tube,
        }
        return {name: method for name, method in found.items() if method is not None}

    def _tightened(self) -> Method | None:
        algorithm1 = self._baselines.algorithm1
        if algorithm1 is None or not _learnt_labels(self._predictor):
            return None
        method = Tightening(self._material, algorithm1, self._settings).method()
        if method is None:
            self._notes.skipped["tightened"] = (
                "Its certificate describes one experiment, and the test runs come from many."
            )
        return method

    def _entry(self, name: str, method: Method) -> dict[str, Any]:
        test = self._material.test
        tally = self._tallied.get(name) or tally_of(name, method, self._predictor, test)
        entry = tally.entry(self._material.test_cases)
        if self._unidentified and entry["guarantee"] != Guarantee.NONE:
            note = "the log cannot identify the plant, so this says nothing of a plan"
            entry |= {"guarantee": str(Guarantee.NONE), "note": note}
        if name in self._calibrated:
            tested = getattr(self._predictor.evidence, name).tested
            if tested is not None and tested.time is not None:
                entry["coverage_of_time"] = tested.time[0]
        return entry

    def _adaptive(self) -> tuple[dict[str, Any], Trace | None]:
        stream, order = self._material.stream, self._predictor.order
        if stream is None:
            return {}, None
        shown = stream.take(np.flatnonzero(stream.segment == stream.segment[0])[:_TRACE_ROWS])
        query, entries, tubes = Query.measured(shown, order), {}, dict[str, Zonotope]()
        for name, method in self._calibrated.items():
            tally, factors = evaluate_adaptive(method, stream, order, self._settings.delta)
            entries[f"{name}_adaptive"] = tally.entry(max(len(stream) / stream.length, 1.0))
            tubes[f"{name}_adaptive"] = method(query).sets.scaled(factors[: len(shown)])[:, -1]
        return entries, Trace(shown.outputs[:, -1], tubes)

    def _check_coverage(self, entry: dict[str, Any]) -> None:
        """Warn of a shortfall that the chance in calibration and test does not explain."""
        material, delta = self._material, self._settings.delta
        joint = self._settings.calibration.mode == "joint"
        lowest = float(entry["joint_coverage"] if joint else entry["coverage"].min())
        cases = min(material.test_cases, entry["tested"])
        calibrated = len(self._predictor.evidence.transformer.scores)
        chance = 3.5 * np.sqrt(delta * (1 - delta) * (1 / cases + 1 / calibrated))
        if not material.exchangeable:
            # Errors of windows that share no step are about independent, if nothing drifts.
            cases *= 1 + self._predictor.order / self._predictor.horizon
            chance = 3 * np.sqrt(delta * (1 - delta) / cases)
            if lowest < 1 - delta - max(chance, 0.6 * delta):
                self._notes.warnings.append(
                    f"transformer covers as little as {lowest:.1%} of the test data, which "
                    "suggests that the system drifts. `zonoreach monitor` adapts to that."
                )
        elif lowest < 1 - delta - chance:
            self._notes.warnings.append(
                f"transformer covers as little as {lowest:.1%} of the test runs, which is less "
                "than chance explains. Do not rely on it unless the runs are independent."
            )

    def _check_domain(self) -> None:
        query = self._material.test.query
        if not query.shape or self._unidentified:
            return
        some = query[evenly(query.shape[0], 200)]
        centers = enumerate(self._predictor.transformer_tube(some).center)
        share = np.mean([bool(self._predictor.objection(some[i], center)) for i, center in centers])
        if share > 0.05 and self._material.by_blocks:
            self._notes.warnings.append(
                f"{share:.0%} of the test queries are unlike the rows before them. The saved "
                "predictor knows them, but will give no guarantee if the plant moves on like that."
            )
        elif share > 0.05:
            self._notes.warnings.append(
                f"{share:.0%} of the test queries are unlike the calibration data, and "
                "`zonoreach predict` would give them no guarantee. Calibrate on data that "
                "span the whole range of use."
            )

    def _diagnostics(self) -> tuple[dict[str, Any], np.ndarray | None]:
        material, structure = self._material, self._material.structure
        fitting = material.recordings.fitting
        inputs = excitation(fitting[evenly(len(fitting), 5000)], structure.order)
        diagnostics: dict[str, Any] = {
            "order": {
                "candidates": structure.candidates,
                "validation_error": structure.validation_error,
                "chosen": structure.order,
                "hankel_singular_values": structure.hankel_singular_values,
            },
            "excitation": dict(zip(material.layout.inputs, inputs, strict=True)),
        }
        if (envelope := self._baselines.envelope) is None:
            return diagnostics, None
        unseen, cases = material.recordings.validation, material.validation_cases
        if material.recordings.covered is not None:  # on a log the bound covers all other rows
            unseen, cases = material.recordings.test, material.test_cases
        ratios = envelope.residual_ratios(unseen)
        broken = np.abs(ratios).max(axis=(1, 2)) > 1
        diagnostics["envelope"] = self._bound_report(envelope, broken, cases)
        return diagnostics, ratios

    def _bound_report(self, envelope: Envelope, broken: np.ndarray, cases: float) -> dict[str, Any]:
        rate = float(broken.mean())
        return {
            "lag": envelope.lag,
            "source": envelope.status.source,
            "bound": envelope.bound,
            "held_out": len(broken),
            "break_rate": rate,
            "break_rate_upper": clopper_pearson(rate, cases, 0.05)[1],
            "contradicted": envelope.status.objection not in ("", self._material.doubt),
        }

    def _validation(self) -> dict[str, float]:
        """What a search may minimise: it owes nothing to calibration or test data."""
        predictor, delta = self._predictor, self._settings.delta
        costly = predictor.dimensions.n_y > 3 and _learnt_labels(predictor)
        examples = self._material.validation.examples
        examples = thinned(examples, _LINEAR_PROGRAMS) if costly else examples
        surrogate, linear = predictor.surrogate, predictor.linear
        if self._material.by_blocks and (models := self._material.models) is not None:
            assert isinstance(surrogate.coder, StepCoder)
            coder = without_validation(surrogate.coder, models)
            surrogate, linear = replace(surrogate, coder=coder), coder.linear
        methods: dict[str, Method] = {"width": surrogate, "linear_width": linear}
        return {
            name: width_at_coverage(method, examples, predictor.linear.floor, delta)
            for name, method in methods.items()
        }

    def _generalisation(self) -> dict[str, Any] | None:
        unseen, data = self._material.unseen, self._settings.data
        if unseen is None or data.kind != "simulated":
            return None
        count, methods = data.unseen_experiments, {}
        for name, method in self._calibrated.items():
            tally = evaluate(method, unseen)
            methods[name] = {
                "width": tally.widths.mean(axis=-1),
                "coverage": tally.held.mean(axis=0),
                "worst_coverage": tally.held.reshape(count, -1).mean(axis=1).min(),
            }
        return {"experiments": count, "methods": methods}

    def _example(self) -> tuple[Query, np.ndarray]:
        """One test query, and the runs under it."""
        query, outputs = self._material.test.query, self._material.recordings.test.outputs
        if not query.shape:
            return query, outputs[:1000]
        middle = query.shape[0] // 2
        past = outputs[middle, : self._predictor.order]
        past = query.outputs.center[middle] if self._predictor.measured else past
        return query[middle], np.concatenate([past, self._material.test.outcomes[middle, 0]])[None]

    def _interval_note(self) -> str:
        if self._material.exchangeable:
            return "Exact binomial 95% intervals, over independent test runs."
        return (
            "Binomial 95% intervals that count only as many windows as fit side by side. "
            "They are rough, since the windows of a log are not independent."
        )
