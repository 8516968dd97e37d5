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
    """Any error in one line."""
    text = " ".join(str(error).split())
    return text if isinstance(error, ZonoreachError) else f"{type(error).__name__}: {text}"


def run_apart(calls: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """The results of picklable `calls`, run side by side. The first to fail ends them all."""
    # Slurm signals every process of a job. What the caller handles is for it alone to act on.
    handled = [n for n in _CLUSTER_SIGNALS if signal.getsignal(signal.Signals[n]) != signal.SIG_DFL]
    processes: dict[Any, subprocess.Popen[bytes]] = {}
    try:
        for call in calls:
            ours, theirs = Pipe()
            with theirs:
                code = f"from {__name__} import serve; serve({theirs.fileno()}, {handled})"
                processes[ours] = subprocess.Popen(
                    [sys.executable, "-P", "-c", code],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[theirs.fileno()],
                )
            with suppress(ConnectionError):  # its death shows below
                ours.send((sys.path, pickle.dumps(call)))
        results: dict[Any, _Result] = {}
        while waiting := [line for line in processes if line not in results]:
            answers = {line: _answer(line, processes[line]) for line in wait(waiting)}
            # Where one process has died, the others' errors only follow from that.
            for _, value in sorted(answers.values(), key=lambda answer: answer[0]):
                if isinstance(value, BaseException):
                    _let_finish([line for line in waiting if line not in answers])
                    raise value
            results |= {line: value for line, (_, value) in answers.items()}
        return [results[line] for line in processes]
    finally:
        for line in processes:
            line.close()
        for process in processes.values():
            try:
                process.wait(_GRACE + 1)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def serve(descriptor: int, ignored: list[str]) -> None:
    """The other end of `run_apart`."""
    for name in ignored:
        signal.signal(signal.Signals[name], signal.SIG_IGN)
    signal.signal(signal.SIGINT, _interrupt_once)
    line = Connection(descriptor)
    with suppress(KeyboardInterrupt, EOFError, ConnectionError):
        sys.path[:], call = line.recv()
        threading.Thread(target=_watch, args=(line, threading.get_ident()), daemon=True).start()
        try:
            answer = pickle.loads(call)()
        except (Exception, SystemExit) as error:
            answer = _portable(error)
        finally:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        sys.stdout.flush()
        line.send(answer)


def _let_finish(lines: list[Any]) -> None:
    """Processes that work together tend to fail together. An interrupt would spoil their end."""
    deadline = time.monotonic() + _GRACE / 2
    for line in lines:
        wait([line], max(deadline - time.monotonic(), 0))


def _answer(line: Any, process: subprocess.Popen[bytes]) -> tuple[bool, Any]:
    """Whether the process answered, and its result or error."""
    try:
        return True, line.recv()
    except (EOFError, ConnectionError):
        status = process.wait()
    ending = f"exit status {status}" if status >= 0 else f"signal {-status}"
    guess = ", as happens when memory runs out" if status == -signal.SIGKILL else ""
    return False, ProcessError(f"A process of this run ended with {ending}{guess}.")


def _portable(error: BaseException) -> BaseException:
    """An error that survives pickling, with the traceback as a note."""
    known = isinstance(error, ZonoreachError)
    portable = type(error)(str(error)) if known else ProcessError(describe(error))
    portable.add_note("".join(traceback.format_exception(error)))
    return portable


def _watch(line: Connection, worker: int) -> None:
    """The line closes when the caller gives up or dies, even by SIGKILL."""
    wait([line])
    signal.pthread_kill(worker, signal.SIGINT)
    time.sleep(_GRACE)
    os._exit(1)


def _interrupt_once(*_: object) -> None:
    """Ctrl-C arrives twice: from the terminal, and through the caller."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    raise KeyboardInterrupt
