"""What happens after training, on the best weights and in one process only."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import pytorch_lightning as pl

from zonoreach.evaluation.results import Results
from zonoreach.evaluation.tally import thinned
from zonoreach.predictor import Evidence, Predictor
from zonoreach.preparation.baselines import Baselines
from zonoreach.preparation.curriculum import Curriculum
from zonoreach.preparation.material import Material
from zonoreach.report.run import write_report
from zonoreach.settings import Settings
from zonoreach.storage import write_json
from zonoreach.surrogate.blend import choose_blend
from zonoreach.surrogate.direct import DirectCoder
from zonoreach.surrogate.model import Surrogate
from zonoreach.training.module import SurrogateModule
from zonoreach.training.progress import Progress


class Calibrate(pl.Callback):
    """Fixes the network on validation data, calibrates it, and saves the predictor."""

    def __init__(
        self,
        folder: Path,
        settings: Settings,
        material: Material,
        baselines: Baselines,
        curriculum: Curriculum,
    ) -> None:
        self.folder, self.settings = folder, settings
        self.material, self.baselines, self._curriculum = material, baselines, curriculum
        self.predictor: Predictor | None = None

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        assert isinstance(pl_module, SurrogateModule)
        material, settings, linear = self.material, self.settings, self._curriculum.linear
        surrogate = Surrogate(
            self._curriculum.coder, pl_module.network.weights(), settings.inflated_feedback
        )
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
        self.predictor = Predictor(
            dimensions=material.calibration.query.dimensions,
            layout=material.layout,
            constant=material.constant,
            measured=settings.query == "measured",
            surrogate=surrogate,
            linear=linear,
            evidence=evidence,
            envelope=self.baselines.envelope or material.notes.skipped["envelope"],
        )
        self.predictor.save(self.folder / "predictor")


class Coverage(pl.Callback):
    """Evaluates every method on the test data, and writes the metrics and the report."""

    def __init__(self, source: Calibrate, progress: Progress, say: Callable[[str], None]) -> None:
        self._source, self._progress, self._say = source, progress, say

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        source = self._source
        if source.predictor is None:  # another process has it
            return
        self._say("Calibrated. Measuring coverage on the test data")
        results = Results(source.predictor, source.baselines, source.material, source.settings)
        metrics = results.metrics | {"history": self._progress.history}
        if not source.material.test.query.shape:
            tubes = {
                name: {"center": sets.center, "generators": sets.generators}
                for name, sets in results.pictures.tubes.items()
            }
            write_json(source.folder / "tubes.json", tubes)
        write_json(source.folder / "metrics.json", metrics)
        write_report(source.folder, metrics, results.pictures)
