"""The controller file of `zonoreach loop`: one controller in YAML, or a list of them."""

import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import MISSING, fields
from importlib import import_module
from pathlib import Path
from typing import Any

from zonoreach.arrays import Array, finite
from zonoreach.data.logs.names import listed, quoted
from zonoreach.data.plain_yaml import read_yaml
from zonoreach.errors import InputError
from zonoreach.predictor.controllers import PID, LinearController, OnOff
from zonoreach.predictor.controllers.linear import is_system
from zonoreach.predictor.controllers.parts import Connectable, require_numbers

Settings = dict[Any, Any]
_KINDS = ("pid", "on_off", "linear", "python")
_GAINS = ("kp", "ki", "ti", "kd", "td")
_FRACTION, _MATRICES = ("num", "den"), ("A", "B", "C", "D")


def read_controllers(path: Path) -> list[Any]:
    """What `Predictor.closed_loop` takes as its controller."""
    return controllers_in(read_yaml(path), path)


def controllers_in(content: Any, path: Path) -> list[Any]:
    entries = content if isinstance(content, list) and content else [content]
    controllers = []
    for number, entry in enumerate(entries, 1):
        try:
            controllers.append(_controller(entry, path.parent))
        except InputError as error:
            place = f"{path}, controller {number}" if len(entries) > 1 else path
            raise InputError(f"{place}: {error}") from None
    return controllers


def with_gains(content: Any, tuned: Sequence[Any]) -> Any:
    """The content of a controller file, with the gains that its PIDs have in `tuned`."""
    entries = []
    for entry, controller in zip(
        content if isinstance(content, list) else [content], tuned, strict=True
    ):
        if isinstance(controller, PID):
            gains = {key: getattr(controller, key) for key in _GAINS if getattr(controller, key)}
            entry = {key: value for key, value in entry.items() if key not in _GAINS} | gains
        entries.append(entry)
    return entries if isinstance(content, list) else entries[0]


def _controller(entry: Any, folder: Path) -> Any:
    if not isinstance(entry, dict):
        raise InputError(
            "a controller is lines of `key: value`, starting with one like `kind: pid`."
        )
    settings = dict(entry)
    kind = str(settings.pop("kind", None) or "").lower()
    if kind not in _KINDS:
        given = quoted(kind) if kind else "none"
        raise InputError(f"kind must be one of {', '.join(_KINDS)}; got {given}.")
    if kind == "python":
        _check_keys(settings, kind, ["function"], [])
        return _imported(str(settings["function"]), folder)
    if not isinstance(settings.get("bounds", []), list | None):
        raise InputError(f"bounds must look like [0, 100]; got {quoted(settings['bounds'])}.")
    _name_signals(settings)
    if kind == "linear":
        return _linear(settings)
    made = PID if kind == "pid" else OnOff
    required = [field.name for field in fields(made) if field.default is MISSING]
    optional = [field.name for field in fields(made) if field.default is not MISSING]
    _check_keys(settings, kind, required, optional)
    return made(**settings)


def _check_keys(
    settings: Settings, kind: str, required: Sequence[str], optional: Sequence[str]
) -> None:
    known = [*required, *optional]
    if unknown := [key for key in settings if key not in known]:
        raise InputError(f"{listed(unknown)} is no key of {kind}, which takes {', '.join(known)}.")
    if lacking := [key for key in required if settings.get(key) is None]:
        raise InputError(f"{kind} needs a value for {' and '.join(lacking)}.")


def _name_signals(settings: Settings) -> None:
    """Here a signal goes by its name alone. A column may be called 1 without being the second."""
    for key in ("output", "input"):
        if settings.get(key) is not None:
            settings[key] = str(settings[key])
    for key in ("outputs", "inputs"):
        if (given := settings.get(key)) is not None:
            settings[key] = [str(name) for name in (given if isinstance(given, list) else [given])]


def _linear(settings: Settings) -> LinearController:
    from scipy import signal  # slow to import, and no other kind needs it

    form = _MATRICES if settings.keys() & set(_MATRICES) else _FRACTION
    optional = [field.name for field in fields(LinearController) if field.name != "system"]
    _check_keys(settings, f"linear with {', '.join(form)}", form, ["dt", *optional])
    parts = [finite(settings.pop(key), key) for key in form]
    period = settings.pop("dt", None)
    if period is not None:
        require_numbers(dt=period)
    try:
        system = signal.dlti(*parts, dt=True if period is None else period)
    except (ValueError, IndexError) as error:
        raise InputError(f"{', '.join(form)} make no linear system: {error}") from None
    return LinearController(system, **settings)


def _imported(dotted: str, folder: Path) -> Any:
    """From beside the controller file, from the working folder, or from an installed package."""
    module, _, name = dotted.rpartition(".")
    if not all(part.isidentifier() for part in (*module.split("."), name)):
        raise InputError(f"function must look like module.name; got {quoted(dotted)}.")
    before = list(sys.path)
    sys.path[:0] = [str(folder.resolve()), str(Path.cwd())]
    try:
        with _users_code(f"importing {dotted}"):
            imported = getattr(import_module(module), name)
    finally:
        sys.path[:] = before
    if is_system(imported) or isinstance(imported, Connectable) or not callable(imported):
        return imported
    return _guarded(imported, dotted)


def _guarded(function: Callable[..., Any], dotted: str) -> Callable[[Array, Any], Any]:
    def controller(outputs: Array, state: Any) -> Any:
        with _users_code(f"{dotted}(outputs, state), with outputs of shape {outputs.shape},"):
            return function(outputs, state)

    return controller


@contextmanager
def _users_code(doing: str) -> Iterator[None]:
    """Its faults are bad input. Even its exit is one, since a status of 0 would mean "inside"."""
    try:
        yield
    except (Exception, SystemExit) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        ours = frame.filename == __file__ or "importlib" in frame.filename
        place = "" if ours else f" in {frame.filename}, line {frame.lineno}"
        raise InputError(
            f"{doing} failed{place} with {type(error).__name__}: {error}. Mend that code, or name "
            "another function."
        ) from None
