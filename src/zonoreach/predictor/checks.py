"""The tests that a query must pass to earn a guarantee."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from zonoreach.arrays import Mask


class Check(NamedTuple):
    """One test of a batch of queries. An exported graph holds `passed`, so that may not branch."""

    passed: Mask  # (..., anything): a query passes if all of its entries are true
    cause: Callable[[], str]  # why some query does not


def first_cause(checks: Iterable[Check]) -> str:
    """Why the first failed check fails, or "". Later ones are not made."""
    return next((check.cause() for check in checks if not check.passed.all()), "")
