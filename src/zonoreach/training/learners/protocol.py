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
        """Those within which the network must gain clearly, if there is a model without it."""
        ...

    def samples(self) -> tuple[Samples, Samples]:
        """Those to fit the network to, and those to validate it on."""
        ...

    def loss(self, answer: Tensor, targets: Tensor) -> Tensor:
        """The mean over a batch. `objective._target_` replaces it."""
        ...

    def finish(self, network: Network | None) -> Fitted:
        """Choose how far to trust the network, and calibrate. Test data play no part."""
        ...

    def finish_on_all_rows(self, network: Network | None) -> Fitted | None:
        """The same with the test rows too, if the predictor that is saved is to use them."""
        ...

    def rivals(self, predictor: Predictor) -> tuple[dict[str, Method], Notes]:
        """Methods to set beside `predictor`, by name, such as the one behind its labels."""
        ...
