"""What a run asks of a way of training."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from zonoreach.data.notes import Notes
from zonoreach.models.linear import LinearModel
from zonoreach.models.samples import Samples
from zonoreach.models.trained import Network
from zonoreach.predictor import Predictor
from zonoreach.predictor.assembly import Fitted
from zonoreach.reach.tube import Method

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class Prepared:
    """What is made before training, and kept for a run that resumes."""

    linear: LinearModel
    untrained: Any  # the learner's own model, which makes the tokens and still lacks its network
    fitting: Samples
    validation: Samples
    labels: dict[str, int]  # how many were made, collapsed, unbounded and used; empty without any


class Learner(Protocol):
    @property
    def trial_epochs(self) -> int | None:
        """The epochs within which the network must gain clearly, or None for no such trial."""
        ...

    def samples(self) -> tuple[Samples, Samples]:
        """Return the samples to fit the network to, and those to validate it on."""
        ...

    def loss(self, answer: Tensor, targets: Tensor) -> Tensor:
        """Return the mean loss of a batch. `objective._target_` replaces it."""
        ...

    def finish(self, network: Network | None) -> Fitted:
        """Choose how far to trust the network, and calibrate. Test data play no part."""
        ...

    def finish_on_all_rows(self, network: Network | None) -> Fitted | None:
        """Finish again with the test rows too, or return None if the saved predictor omits them."""
        ...

    def rivals(self, predictor: Predictor) -> tuple[dict[str, Method], Notes]:
        """Return by name the methods to test beside `predictor`, such as that of its labels."""
        ...
