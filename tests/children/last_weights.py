from pathlib import Path

import pytorch_lightning as pl
import torch


class LastWeights(pl.Callback):
    """Each process writes its weights as training starts and as it ends, in the run's folder."""

    def on_train_start(self, trainer, module):
        self.first = weights(module)

    def on_train_end(self, trainer, module):
        path = Path(trainer.default_root_dir) / f"weights-{trainer.global_rank}.pt"
        torch.save((self.first, weights(module)), path)


def weights(module):
    return torch.nn.utils.parameters_to_vector(module.parameters()).detach().cpu()
