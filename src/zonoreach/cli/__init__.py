"""The `zonoreach` command. Each subcommand loads only what it needs."""

import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module

from zonoreach import __version__
from zonoreach.errors import InputError, ZonoreachError

USAGE = """\
zonoreach: where can a system's outputs be over the next steps?

  zonoreach inspect FILE               what training would read from a log
  zonoreach train [-m] [overrides]     train, calibrate and evaluate a predictor
  zonoreach describe predictor=DIR     gains and times, and the next experiment
  zonoreach predict predictor=DIR history=FILE plan=FILE [limits.NAME=[LOW,HIGH]]
                                       the tubes for a plan, and a verdict on limits
  zonoreach loop predictor=DIR history=FILE controller=FILE.yaml steps=N [limits.NAME=[LOW,HIGH]]
                                       the same under a controller
  zonoreach tune predictor=DIR history=FILE controller=FILE.yaml requirements=FILE.yaml
                                       the PID that meets the requirements best
  zonoreach plan predictor=DIR history=FILE plan=FILE limits.NAME=[LOW,HIGH] [out=FILE]
                                       the nearest plan that is inside the limits
  zonoreach evaluate predictor=DIR log=FILE [out=DIR]
                                       width and coverage on a new log
  zonoreach monitor predictor=DIR log=FILE|- [out=FILE]
                                       follow a log with adaptive calibration
  zonoreach recalibrate predictor=DIR out=DIR [log=FILE] [delta=0.01]
                                       new data or another δ, without training
  zonoreach export predictor=DIR out=FILE.onnx
                                       one file that runs without Python
  zonoreach report DIR...              one table over many runs

A predictor with a score of your own runs its code, and needs trust=true.
`zonoreach COMMAND --help` says more. Exit status 2 is bad input, 3 an internal error.
"""
_COMMANDS = (
    "inspect",
    "train",
    "describe",
    "predict",
    "loop",
    "tune",
    "plan",
    "evaluate",
    "monitor",
    "recalibrate",
    "export",
    "report",
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Without `arguments`, read `sys.argv`."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if arguments is None:  # a caller's own process keeps its settings
        gc.set_threshold(100_000, 100)  # with torch loaded, a full collection takes 0.3 s
        warnings.formatwarning = lambda message, *_, **__: f"zonoreach: warning: {message}\n"
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a terminal may lack δ, or a column's letters
            sys.stdout.reconfigure(errors="backslashreplace")
        status = _run(command, rest)
        sys.stdout.flush()  # an answer that could not be written is no answer
        return status
    except ZonoreachError as error:
        return _fail(str(error))
    except BrokenPipeError:  # the reader has left, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except MemoryError:
        return _fail("Out of memory. Use fewer runs or rows, or a shorter order or horizon.")
    except KeyboardInterrupt:
        return 130
    except Exception:  # Python's own status, 1, would read as "not shown inside"
        traceback.print_exc()
        print("zonoreach: internal error, so there is no result.", file=sys.stderr)
        return 3


def _run(command: str, arguments: list[str]) -> int:
    if command in ("-h", "--help", "--version"):
        print(f"zonoreach {__version__}\n" if command == "--version" else USAGE, end="")
        return 0
    if command in ("-sc", "--shell-completion"):  # Hydra's completion script leaves out "train"
        return int(import_module("zonoreach.cli.train").complete(arguments, _COMMANDS))
    if command not in _COMMANDS:
        raise InputError(f'"{command}" is not a command. Choose from {", ".join(_COMMANDS)}.')
    module = import_module(f"zonoreach.cli.{command}")
    if {"-h", "--help"} & set(arguments):
        print(module.USAGE, end="")
        return 0
    return int(module.run(arguments))


def _fail(message: str) -> int:
    print(f"zonoreach: {' '.join(message.splitlines())}", file=sys.stderr)
    return 2
