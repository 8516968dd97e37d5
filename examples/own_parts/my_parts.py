"""A network, a loss, a module and a logger of your own. docs/experiments.md has the commands."""

import json
from pathlib import Path

import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only
from torch import nn

from zonoreach.training import SurrogateModule


class Gru(nn.Module):
    """Reads the prompt's tokens and then the queries', and answers at each of those."""

    def __init__(self, prompt, queries, outputs, width=32):
        super().__init__()
        self.read_prompt = nn.Linear(prompt[1], width)
        self.read_queries = nn.Linear(queries[1], width)
        self.gru = nn.GRU(width, width, batch_first=True)
        self.head = nn.Linear(width, outputs)

    def forward(self, prompt, queries):
        tokens = torch.cat([self.read_prompt(prompt), self.read_queries(queries)], dim=1)
        states, _ = self.gru(tokens)
        return self.head(states[:, prompt.shape[1] :])


def likelihood(answer, targets, least_variance=1e-3):
    """For objective=outcomes on a simulated plant: a Gaussian's negative log-likelihood."""
    shift, log_size = answer.chunk(2, dim=-1)
    mean, variance = targets.chunk(2, dim=-1)
    predicted = (2 * log_size).exp() + least_variance
    return (predicted.log() + ((mean - shift).square() + variance) / predicted).mean() / 2


class NoisyPrompts(SurrogateModule):
    """Trains on prompts with added noise. It passes the run's other settings on."""

    def __init__(self, noise=0.01, **settings):
        super().__init__(**settings)
        self.noise = noise

    def training_step(self, batch, index):
        prompt, queries, targets = batch
        noisy = prompt + self.noise * torch.randn_like(prompt)
        return super().training_step((noisy, queries, targets), index)


class JsonLines(Logger):
    """Writes one line for everything that is logged."""

    name, version = "json", ""

    def __init__(self, save_dir, file="metrics.jsonl"):
        super().__init__()
        self.path = Path(save_dir) / file

    @rank_zero_only
    def log_metrics(self, metrics, step=None):
        with self.path.open("a") as file:
            print(json.dumps({"step": step, **metrics}), file=file)

    def log_hyperparams(self, params):
        self.log_metrics({"settings": dict(params)})
