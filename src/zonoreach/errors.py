"""The errors that zonoreach raises on purpose."""


class ZonoreachError(Exception):
    """The base class of the errors that zonoreach raises on purpose.

    Its message is one line, which the commands print without a traceback.

    Examples
    --------
    >>> import zonoreach
    >>> issubclass(zonoreach.InputError, zonoreach.ZonoreachError)
    True
    """


class InputError(ZonoreachError, ValueError):
    """A file, setting or argument that cannot be used.

    The message names the cause and the way out. It is also a `ValueError`.

    Examples
    --------
    >>> import zonoreach
    >>> try:
    ...     zonoreach.Zonotope.interval([1], [0])
    ... except zonoreach.InputError as error:
    ...     print(error)
    A lower end lies above its upper end. Swap them.
    """


class SolverError(ZonoreachError):
    """A linear program ended without an optimum, so there is no number to report."""
