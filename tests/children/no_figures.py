import pytorch_lightning as pl

from zonoreach.evaluation.report import run


class NoFigures(pl.Callback):
    """Leaves the figures out of a report in another process, where no fixture reaches."""

    def on_test_start(self, trainer, module):
        run._figures = lambda *_: {}
