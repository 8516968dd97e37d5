"""What the network will be trained on, under either objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from zonoreach.data.split import Material, Notes
from zonoreach.errors import InputError
from zonoreach.models.direct import DirectCoder
from zonoreach.models.linear import LinearModel
from zonoreach.models.protocols import Coder
from zonoreach.models.rollout import RolloutCoder
from zonoreach.models.samples import Samples
from zonoreach.predictor.stored import PARTS, archive
from zonoreach.reach import Algorithm1
from zonoreach.reach.tightening import Tightening
from zonoreach.training.settings import Settings

_FORMAT = 1
_ENOUGH = 0.9  # of the labels must be usable, unless the user has asked for labels


@dataclass(frozen=True, eq=False)
class Curriculum:
    linear: LinearModel
    coder: Coder
    fitting: Samples
    validation: Samples
    labels: dict[str, int]  # how many were made, collapsed, unbounded and used

    @classmethod
    def cached(cls, folder: Path, make: Callable[[], Curriculum]) -> Curriculum:
        """The curriculum in `folder`; made and put there first if there is none."""
        if (folder / "labels.json").exists():
            found: Curriculum = archive.load(folder, "labels", _FORMAT, (*PARTS, cls, Samples))
            return found
        made = make()
        archive.save(folder, "labels", _FORMAT, made)
        return made


def make_curriculum(
    material: Material, algorithm1: Algorithm1 | None, settings: Settings
) -> Curriculum:
    if material.models is not None:
        stepwise, seen, unseen = material.models.lessons()
        return Curriculum(stepwise.linear, stepwise, seen, unseen, labels={})
    feedthrough, objective = material.structure.feedthrough, settings.objective
    linear = LinearModel.fit(material.linear_fitting, feedthrough, settings.delta)
    if objective.kind == "labels":
        try:
            return _from_labels(material, linear, algorithm1, settings)
        except InputError:
            if not objective.fallback:
                raise
    direct = DirectCoder.fit(material.fitting.examples.query, linear, feedthrough)
    seen, unseen = (direct.samples(x.examples) for x in (material.fitting, material.validation))
    return Curriculum(linear, direct, seen, unseen, labels={})


def _from_labels(
    material: Material, linear: LinearModel, algorithm1: Algorithm1 | None, settings: Settings
) -> Curriculum:
    if algorithm1 is None:
        cause = material.notes.skipped["matrix_zonotope"]
        raise InputError(f"objective=labels takes its labels from Algorithm 1. {cause}")
    objective, tightening = settings.objective, Tightening(material, algorithm1, settings)
    fitting, validation = (tightening.labels(x) for x in (material.fitting, material.validation))
    if not fitting.usable.any() or not validation.usable.any():
        raise InputError(
            f"certificate={settings.certificate.kind} leaves no label: Algorithm 1's sets are "
            "unbounded, or their centres are certified outside. Raise algorithm1.samples, or "
            "use objective=outcomes."
        )
    if objective.fallback and fitting.usable.mean() < _ENOUGH:
        raise InputError("Too few labels are usable.")
    coder = RolloutCoder.fit(
        fitting,
        algorithm1.nominal,
        objective.generators or 2 * len(material.layout.outputs),
        objective.input_tokens,
        material.structure.feedthrough,
    )
    counts = {
        "made": fitting.usable.size,
        "collapsed": int(fitting.collapsed.sum()),
        "unbounded": int(fitting.unbounded.sum()),
        "used": int(fitting.usable.sum()),
    }
    return Curriculum(linear, coder, coder.samples(fitting), coder.samples(validation), counts)


def note_objective(notes: Notes, labels: dict[str, int], settings: Settings) -> None:
    """Say in the report what the network has learnt from."""
    if not labels:
        if settings.objective.kind == "labels":
            notes.chose("objective", "outcomes", "Algorithm 1 gives too few usable labels here.")
        return
    notes.chose(
        "objective",
        f"labels, tightened with certificate={settings.certificate.kind}",
        f"{labels['used']:,} of {labels['made']:,} labels were used.",
    )
    if labels["used"] < labels["made"]:
        notes.warnings.append(
            f"Of {labels['made']:,} labels, {labels['collapsed']:,} collapsed to a point because "
            f"the nominal centre was certified outside, and {labels['unbounded']:,} were "
            "unbounded. They were left out, and so were the labels that follow them."
        )
