"""The errors that zonoreach raises on purpose."""


class ZonoreachError(Exception):
    """A failure with a one-line message that the commands print without a traceback."""


class InputError(ZonoreachError, ValueError):
    """A file, setting or argument that cannot be used. The message names the way out."""


class SolverError(ZonoreachError):
    """A linear program ended without an optimum, so there is no number to report."""
