"""A run's order, feedthrough and delays: what its settings fix, and the rest from the data."""

from dataclasses import replace

from zonoreach.data import Runs
from zonoreach.data.division import Division
from zonoreach.data.logged import Dataset
from zonoreach.data.logs.names import counted
from zonoreach.data.notes import Notes
from zonoreach.models.feedback import loop_shown
from zonoreach.models.onestep.feedthrough import instant_gain, plainly_open
from zonoreach.models.onestep.form import choose_form, longest_history
from zonoreach.models.onestep.posterior import FILTERING
from zonoreach.models.onestep.search import Search
from zonoreach.models.onestep.series import Blocks, Series
from zonoreach.models.structure import Structure, choose_structure
from zonoreach.training.settings import Settings
from zonoreach.training.task import standardised

_UNBIASED = (
    "recorded under feedback. That does not bias such a model if the log holds everything that the "
    "controller or the operator reacted to, which no test can show."
)
_ON_FEEDBACK = {
    "auto": f"The log may have been {_UNBIASED}",
    "closed": f"The log was {_UNBIASED}",
    "open": "The log was not recorded under feedback.",
}


def direct_structure(
    fitting: Runs, validation: Runs, settings: Settings
) -> tuple[Structure, Notes]:
    """Choose on `validation` the structure of a model that regresses each step on the plan."""
    order = None if settings.order == "auto" else settings.order
    feedthrough = None if settings.feedthrough == "auto" else settings.feedthrough
    if not fitting.inputs.shape[-1]:
        feedthrough = False
    structure = choose_structure(
        fitting, validation, settings.horizon, order=order, feedthrough=feedthrough
    )
    notes = Notes()
    if order is None:
        longest = structure.candidates[-1]
        evidence = f"The smallest whose validation error is within 3% of the best, up to {longest}."
        notes += Notes.choice("order", structure.order, evidence)
    if feedthrough is None:
        verb = "lowers" if structure.feedthrough else "does not lower"
        evidence = f"An input of the same step {verb} the validation error by 3%."
        notes += Notes.choice("feedthrough", "yes" if structure.feedthrough else "no", evidence)
    return structure, notes


def one_step_structure(
    series: Series, division: Division, dataset: Dataset, settings: Settings
) -> tuple[Structure, Notes]:
    """Choose the structure of a one-step model by cross-validation on the blocks of `series`."""
    layout = dataset.log.layout
    auto_order = settings.order == "auto"
    longest = division.longest_order()
    if auto_order:
        longest = longest_history(series, settings.horizon, longest)
    search = Search(Blocks.cut(series, longest, settings.horizon))
    feedthrough, notes = False, Notes()
    if layout.inputs:
        feedthrough, notes = _choose_feedthrough(search, settings.feedthrough, dataset.loop)
    angles = tuple(bool(turn) for turn in dataset.turns)
    loop = loop_shown(dataset.loop, division.fitted, feedthrough)
    feedback = bool(layout.inputs) and loop == "closed"
    structure = choose_form(
        search, feedthrough=feedthrough, free=angles, shorten=auto_order, feedback=feedback
    )
    if feedback:
        stated = dataset.loop == "closed"
        structure = replace(structure, feedback="stated" if stated else "suspected")

    notes += Notes.choice("model", "one step ahead, rolled out", _ON_FEEDBACK[dataset.loop])
    if auto_order:
        evidence = f"No history of up to {longest} rows does clearly better on held-out blocks."
        if feedback:
            evidence += " The inputs react to the outputs, so a short one could be biased."
        notes += Notes.choice("order", structure.order, evidence)
    if feedback and not auto_order and structure.order < FILTERING:
        notes += Notes.warning(
            f"The inputs react to the outputs. With order={structure.order}, sensor noise can bias "
            "the model, and make the tubes too narrow for a plan. Leave the order to auto."
        )
    for name, delay in zip(layout.inputs, structure.delays, strict=True):
        if delay > 1:
            evidence = f"It first shows in the outputs {delay} rows later, not in the next row."
            notes += Notes.choice(f"delay of {name}", counted(delay - 1, "row"), evidence)
    for name, free, angle in zip(layout.outputs, structure.free, angles, strict=True):
        if free and not angle:
            chosen = "levels past the logged ones are accepted"
            evidence = "It wanders far, and its level does not help to predict anything."
            notes += Notes.choice(f"{name} is an integrator", chosen, evidence)
    return structure, notes


def fleet_feedthrough(
    division: Division, dataset: Dataset, settings: Settings
) -> tuple[bool, Notes]:
    """Choose a fleet's feedthrough by the tests for one plant, on all fitting rows together."""
    if not dataset.log.layout.inputs:
        return False, Notes()
    search = Search(Blocks.cut(standardised(division), FILTERING, settings.horizon))
    return _choose_feedthrough(search, settings.feedthrough, dataset.loop)


def _choose_feedthrough(search: Search, setting: bool | str, loop: str) -> tuple[bool, Notes]:
    """Decide whether an input acts on the outputs of its own row.

    A controller that reacts within the sample looks just the same, so in doubt the answer is no.
    """
    if setting is True and loop == "closed":
        return True, Notes.warning(
            "feedthrough=true under feedback is sound only if the controller cannot react to "
            "an output within its sample. Otherwise the tubes are too narrow for a plan."
        )
    if setting != "auto":
        return bool(setting), Notes()

    def chosen(answer: bool, evidence: str) -> tuple[bool, Notes]:
        return answer, Notes.choice("feedthrough", "yes" if answer else "no", evidence)

    if loop == "closed":
        return chosen(False, "Under feedback it cannot be told from the controller's reaction.")
    gain = instant_gain(search)
    if gain <= 1.03:
        return chosen(False, "An input of the same step does not lower the held-out error by 3%.")
    lowers = f"An input of the same step lowers the held-out error by {1 - 1 / gain:.0%}"
    if loop == "open":
        return chosen(True, f"{lowers}, in open loop.")
    if plainly_open(search):
        advice = "If it was not, set data.loop=closed."
        return chosen(True, f"{lowers}, and the log looks open loop. {advice}")
    _, notes = chosen(False, f"{lowers}, but a controller's reaction would too.")
    if gain > 1.2:  # a smaller loss is not worth a warning
        notes += Notes.warning(
            "The inputs move with the outputs of their own row. That is taken as a "
            "controller's reaction. If the log is open loop, set data.loop=open, or "
            "feedthrough=true if they do act at once."
        )
    return False, notes
