"""Tightened sequences: Algorithm 1's sets, contracted by a certificate."""

from dataclasses import dataclass

import numpy as np

from zonoreach.arrays import Mask
from zonoreach.data.query import Query
from zonoreach.reach.certificates import Certificate, contract
from zonoreach.sets import Zonotope


@dataclass(frozen=True, eq=False)
class Labels:
    query: Query  # (count,)
    sets: Zonotope  # (count, horizon)
    collapsed: Mask  # (count, horizon): the centre is certified outside, so only a point is left
    unbounded: Mask

    @property
    def usable(self) -> Mask:
        """The labels that are sets, and whose context of earlier labels is too."""
        spoilt = np.cumsum(self.collapsed | self.unbounded, axis=1, dtype=int)
        window = self.query.dimensions.order + 1
        spoilt[:, window:] -= spoilt[:, :-window].copy()
        return np.asarray(spoilt == 0)


def tighten(query: Query, loose: Zonotope, certificate: Certificate) -> Labels:
    """Labels from the `loose` sets of a batch of queries."""
    unbounded = np.asarray(~np.isfinite(loose.radius).all(axis=-1))
    loose = Zonotope(loose.center, np.where(unbounded[..., None, None], 0.0, loose.generators))
    tight = contract(loose, certificate)
    collapsed = ~tight.radius.any(axis=-1) & ~unbounded
    return Labels(query, tight, collapsed, unbounded)
