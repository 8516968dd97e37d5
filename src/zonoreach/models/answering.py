"""What answers under the name `transformer`: validation keeps a network only where it helps."""

from zonoreach.models.direct import DirectModel
from zonoreach.models.fleet.model import FleetModel
from zonoreach.models.onestep.corrected import Corrected
from zonoreach.models.onestep.model import OneStepModel
from zonoreach.models.protocols import Model
from zonoreach.models.rollout import RolloutModel


def answered_by(model: Model) -> str:
    """Return the network's class name. Without one: "linear", "terms", or for a fleet "shrunk"."""
    if model.affine:
        return "linear"
    match model:
        case FleetModel(corrects=False):
            return "shrunk"
        case DirectModel() | FleetModel() | RolloutModel():
            network = model.network
        case OneStepModel(dynamics=Corrected() as dynamics) if dynamics.share:
            network = dynamics.network
        case _:
            return "terms"
    return getattr(network, "name", "Transformer")  # the built-in one's weights carry no name
