"""Tubes, their claims and limits, and the set-based methods. Nothing here needs torch."""

from zonoreach.data.exact import exact_sets
from zonoreach.data.query import Query
from zonoreach.models.structure import choose_structure
from zonoreach.reach.algorithm1 import Algorithm1
from zonoreach.reach.claim import Guarantee
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.limits import Limits
from zonoreach.reach.oracle import least_valid_bound
from zonoreach.reach.tube import Method, Tube, Verdict

__all__ = [
    "Algorithm1",
    "Envelope",
    "Guarantee",
    "Limits",
    "Method",
    "Query",
    "Tube",
    "Verdict",
    "choose_structure",
    "exact_sets",
    "least_valid_bound",
]
