"""Queries, tubes and the set-based methods. Nothing here needs torch."""

from zonoreach.reach.algorithm1 import Algorithm1
from zonoreach.reach.diagnostics import choose_structure
from zonoreach.reach.envelope import Envelope
from zonoreach.reach.oracle import exact_sets, least_valid_bound
from zonoreach.reach.query import Query
from zonoreach.reach.tube import Guarantee, Limits, Method, Tube, Verdict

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
