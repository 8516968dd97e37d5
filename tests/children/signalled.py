import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from zonoreach.cli import main


def run(number, name, count, arguments, environment, printed):
    """The command, which sends itself a signal halfway through its `count`-th writing of a file."""
    replace, written = Path.replace, []

    def interrupted(partial, target):
        written.append(target.name)
        if target.name == name and written.count(name) == count:
            os.truncate(partial, partial.stat().st_size // 2)
            os.kill(os.getpid(), number)
        return replace(partial, target)

    Path.replace = interrupted
    os.environ.clear()
    os.environ.update(environment)
    with printed.open("w", buffering=1) as file, redirect_stdout(file), redirect_stderr(file):
        sys.exit(main(arguments))
