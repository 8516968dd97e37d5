"""One run, from checked settings to a finished folder."""

from collections.abc import Callable
from typing import Any

from zonoreach.errors import InputError
from zonoreach.preparation.baselines import fit_baselines
from zonoreach.preparation.logged import from_log
from zonoreach.preparation.material import Material, Notes
from zonoreach.preparation.simulated import Simulation, simulate
from zonoreach.settings import LogData, Settings
from zonoreach.workflow.folder import RunFolder
from zonoreach.workflow.hardware import limited_threads, thread_share


def say(text: str, prefix: str = "") -> None:
    print(f"{prefix}{text}\n", end="", flush=True)  # one write, so parallel jobs share no line


def gather(settings: Settings, simulation: Simulation | None) -> Material:
    """The run's data. Whatever is wrong with them shows here, before any training."""
    if isinstance(settings.data, LogData):
        return from_log(settings, settings.data)
    if simulation is None:
        raise InputError("data=simulated needs a plant.")
    return simulate(simulation, settings, settings.data)


def train(
    settings: Settings, material: Material, folder: RunFolder, say: Callable[[str], None] = say
) -> dict[str, Any]:
    """Train, calibrate and evaluate in a claimed `folder`, and return the metrics."""
    # These load Lightning and matplotlib, which a run with bad input should not wait for.
    from zonoreach.preparation.curriculum import Curriculum, make_curriculum
    from zonoreach.training.callbacks import Calibrate, Coverage
    from zonoreach.training.progress import Progress
    from zonoreach.workflow.fit import fit
    from zonoreach.workflow.tracking import trackers

    progress = Progress(folder.path, settings.trainer.patience, say)
    tracking = trackers(settings, folder, progress, say)
    with limited_threads(thread_share(settings.trainer)):
        say(f"Fitting the set-based methods at order {material.structure.order}")
        baselines = fit_baselines(material, settings)
        curriculum = Curriculum.cached(
            folder.path / "checkpoints",
            lambda: make_curriculum(material, baselines.algorithm1, settings),
        )
        _note_objective(material.notes, curriculum.labels, settings)
        say(f"Training on {len(curriculum.fitting):,} samples")
        calibrate = Calibrate(folder.path, settings, material, baselines, curriculum)
        after = [calibrate, Coverage(calibrate, progress, say), *tracking]
        fit(curriculum, settings, progress, after)
    return folder.metrics()


def _note_objective(notes: Notes, labels: dict[str, int], settings: Settings) -> None:
    if not labels:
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
