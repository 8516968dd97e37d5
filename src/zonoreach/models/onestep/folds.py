"""The closed-form models of a log, each fitted once for each fold and once to all rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from zonoreach.arrays import Array, Indices
from zonoreach.models.onestep.dynamics import Stepper, rolled_errors
from zonoreach.models.onestep.form import Form
from zonoreach.models.onestep.lags import Lags
from zonoreach.models.onestep.products import with_products
from zonoreach.models.onestep.search import Search, averaged, best, clearly_better
from zonoreach.models.onestep.series import Blocks, Series


@dataclass(frozen=True, eq=False)
class Fits:
    form: Form
    turns: Array  # (n_y,): a whole turn of each angle, or 0
    search: Search
    lags: Lags  # of the best linear candidate
    linear: tuple[Stepper, ...]
    base: tuple[Stepper, ...]  # with nonlinear terms if they clearly help, or else `linear`
    ratio: float  # the held-out error with such terms over that without; nan if none were tried

    @classmethod
    def of(cls, series: Series, form: Form, horizon: int, turns: Array) -> Fits:
        search = Search(Blocks.cut(series, form.order, horizon))
        families = dict.fromkeys([form.prompt, form.delays])
        candidates = [c for delays in families for c in search.candidates(delays, form.free)]
        trials = search.trials(candidates)
        drifting = search.trials([replace(c, incremental=True) for c in candidates if c.reach > 1])
        lags, linear = best(trials).lags, averaged(trials + drifting)
        curved = with_products(search, lags, turns)
        if curved is None:
            return cls(form, turns, search, lags, linear, linear, np.nan)
        gains = (search.errors(linear) - search.errors(curved)).mean(axis=1)
        base = curved if clearly_better(gains) else linear
        return cls(form, turns, search, lags, linear, base, float(np.exp(-gains.mean())))

    @property
    def blocks(self) -> Blocks:
        return self.search.blocks

    @property
    def curved(self) -> bool:
        return self.base is not self.linear

    def held_out_errors(self, steps: Sequence[Callable[[Array], Array]], starts: Indices) -> Array:
        """The errors of the windows at rising `starts`, each by the fold that has not seen it."""
        blocks, series = self.blocks, self.blocks.series
        parts = np.split(starts, np.searchsorted(starts, [own[0] for own in blocks.starts[1:]]))
        windows = (series.windows(part, blocks.order, blocks.horizon) for part in parts)
        pairs = zip(steps, windows, strict=False)
        return np.concatenate(
            [rolled_errors(s, w, blocks.order, series.n_y) for s, w in pairs if len(w)]
        )
