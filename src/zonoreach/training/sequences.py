"""Learning through the rollout: the network reads its own earlier sets in place of the labels.

The samples hold each step's tokens as the labels make them (teacher forcing). Tokens and the
nominal centre are linear in the earlier sets. So the tokens of a rollout are those, plus the errors
that the network has made so far, and gradients flow back through all of its steps.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import TensorDataset

from zonoreach.arrays import Indices
from zonoreach.models.rollout import RolloutModel


class Sequences(TensorDataset):
    """Each item is several samples in a row, so a batch's tensors are (batch, steps, ...)."""

    def __init__(self, samples: TensorDataset, sequences: Indices) -> None:
        super().__init__(*samples.tensors)
        self._sequences = torch.from_numpy(sequences)

    def __len__(self) -> int:
        return len(self._sequences)

    def __getitem__(self, index: int | Tensor) -> tuple[Tensor, ...]:
        return tuple(tensor[self._sequences[index]] for tensor in self.tensors)


def rolled_out(
    network: Callable[[Tensor, Tensor], Tensor],
    model: RolloutModel,
    prompt: Tensor,
    queries: Tensor,
    targets: Tensor,
) -> Tensor:
    """Return the network's answers along each sequence, in the shape and the terms of `targets`.

    Unlike a prediction, it feeds generators back in the order given, since sorting has no gradient.
    """
    batch, steps, per_set, n_y = targets.shape
    order = prompt.shape[2] // per_set

    # From the errors of the last centres to that of the nominal centre, both in units of `size`.
    weights = model.nominal.weights[:, : order * n_y]
    carry = targets.new_tensor(weights * np.tile(model.size, order) / model.size[:, None])
    free_entries = targets.new_tensor(np.vstack([np.ones(n_y), model.free_entries.T]))
    token_units = targets.new_ones(per_set, n_y)
    token_units[0] = targets.new_tensor(model.size / model.centers.unit)

    errors = targets.new_zeros(batch, order, per_set, n_y)  # of the sets in the window
    answers = []
    for step in range(steps):
        change = (errors * token_units).flatten(1, 2)
        change = functional.pad(change, (0, prompt.shape[-1] - n_y))  # times and inputs stay
        answer = network(prompt[:, step] + change, queries[:, step])
        carried = errors[:, :, 0].flatten(1) @ carry.T
        answer = torch.cat([answer[:, :1] + carried[:, None], answer[:, 1:]], dim=1)
        answers.append(answer)
        newest = answer * free_entries - targets[:, step]
        errors = torch.cat([errors[:, 1:], newest[:, None]], dim=1)
    return torch.stack(answers, dim=1)
