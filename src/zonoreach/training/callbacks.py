"""What happens after training, on the best weights and in one process only."""

from collections.abc import Callable
from pathlib import Path

import pytorch_lightning as pl

from zonoreach.evaluation.finishing import calibrated
from zonoreach.evaluation.results import Results
from zonoreach.predictor import Predictor
from zonoreach.preparation.baselines import Baselines
from zonoreach.preparation.curriculum import Curriculum
from zonoreach.preparation.material import Material
from zonoreach.report.run import write_report
from zonoreach.settings import Settings
from zonoreach.storage import write_json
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
        weights = pl_module.network.weights()
        self.predictor = calibrated(
            weights, self._curriculum, self.material, self.baselines, self.settings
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
