"""Calls in processes of their own, which report their errors and never outlive the caller.

multiprocessing would import the caller's main module again, cannot start inside a joblib worker,
and gives an error back as text.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar

from zonoreach.errors import ZonoreachError

_Result = TypeVar("_Result")
_GRACE = 10  # seconds for an interrupted call to tidy up
_CLUSTER_SIGNALS = ("SIGTERM", "SIGUSR1", "SIGUSR2")


class ProcessError(ZonoreachError):
    """A process was killed, or met an error that was not raised on purpose."""


def describe(error: BaseException) -> str:
    """Word any error in one line."""
    text = " ".join(str(error).split())
    return text if isinstance(error, ZonoreachError) else f"{type(error).__name__}: {text}"


def run_in_processes(calls: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Run picklable `calls` side by side, and return their results. A failure ends them all."""
    # Slurm signals every process of a job. What the caller handles is for it alone to act on.
    handled = [n for n in _CLUSTER_SIGNALS if signal.getsignal(signal.Signals[n]) != signal.SIG_DFL]
    processes: dict[Any, subprocess.Popen[bytes]] = {}
    try:
        for call in calls:
            parent_end, child_end = Pipe()
            with child_end:
                code = f"from {__name__} import serve; serve({child_end.fileno()}, {handled})"
                processes[parent_end] = subprocess.Popen(
                    [sys.executable, "-P", "-c", code],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[child_end.fileno()],
                )
            with suppress(ConnectionError):  # its death shows below
                parent_end.send((sys.path, pickle.dumps(call)))
        results: dict[Any, _Result] = {}
        while waiting := [pipe for pipe in processes if pipe not in results]:
            answers = {pipe: _answer(pipe, processes[pipe]) for pipe in wait(waiting)}
            # Where one process has died, the others' errors only follow from that.
            for _, value in sorted(answers.values(), key=lambda answer: answer[0]):
                if isinstance(value, BaseException):
                    _let_finish([pipe for pipe in waiting if pipe not in answers])
                    raise value
            results |= {pipe: value for pipe, (_, value) in answers.items()}
        return [results[pipe] for pipe in processes]
    finally:
        for pipe in processes:
            pipe.close()
        for process in processes.values():
            try:
                process.wait(_GRACE + 1)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def serve(descriptor: int, ignored: list[str]) -> None:
    """Receive one call from `run_in_processes`, make it, and send back its result or error."""
    for name in ignored:
        signal.signal(signal.Signals[name], signal.SIG_IGN)
    signal.signal(signal.SIGINT, _interrupt_once)
    pipe = Connection(descriptor)
    with suppress(KeyboardInterrupt, EOFError, ConnectionError):
        sys.path[:], call = pipe.recv()
        worker = threading.get_ident()
        threading.Thread(target=_stop_when_closed, args=(pipe, worker), daemon=True).start()
        try:
            answer = pickle.loads(call)()
        except (Exception, SystemExit) as error:
            answer = _portable(error)
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.stdout.flush()
        pipe.send(answer)


def _let_finish(pipes: list[Any]) -> None:
    """Wait briefly for processes that are likely to fail too, so as not to interrupt their end."""
    deadline = time.monotonic() + _GRACE / 2
    for pipe in pipes:
        wait([pipe], max(deadline - time.monotonic(), 0))


def _answer(pipe: Any, process: subprocess.Popen[bytes]) -> tuple[bool, Any]:
    """Return whether the process answered, and its result or error."""
    try:
        return True, pipe.recv()
    except (EOFError, ConnectionError):
        status = process.wait()
    ending = f"exit status {status}" if status >= 0 else f"signal {-status}"
    guess = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
    return False, ProcessError(f"A process of this run ended with {ending}{guess}.")


def _portable(error: BaseException) -> BaseException:
    """Return a copy of the error that survives pickling, with the traceback as a note."""
    known = isinstance(error, ZonoreachError)
    portable = type(error)(str(error)) if known else ProcessError(describe(error))
    portable.add_note("".join(traceback.format_exception(error)))
    return portable


def _stop_when_closed(pipe: Connection, worker: int) -> None:
    """Interrupt the worker, and then exit, once the caller gives up or dies, even by SIGKILL."""
    wait([pipe])
    signal.pthread_kill(worker, signal.SIGINT)
    time.sleep(_GRACE)
    os._exit(1)


def _interrupt_once(*_: object) -> None:
    """Raise on the first Ctrl-C only. It arrives from the terminal, and through the caller."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt
