"""Pooling runs that differ only by their seed."""

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

from zonoreach.evaluation.report.jobs import Job, Score, defines_configuration
from zonoreach.evaluation.report.methods import aside, in_order, weakest
from zonoreach.evaluation.report.text import number, percent

COST_HEADS = ("parameters", "training (s)", "query (ms)")
_UNSET = "default"


@dataclass(frozen=True)
class Spread:
    """Mean and sample standard deviation across seeds. One seed, or infinity, has no deviation."""

    mean: float
    deviation: float | None

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        if not all(map(math.isfinite, values)):
            return cls(math.inf, None)
        return cls(statistics.mean(values), statistics.stdev(values) if len(values) > 1 else None)

    @classmethod
    def if_complete(cls, values: Sequence[float | None]) -> "Spread | None":
        """Return the spread of a figure, unless a run of an earlier release lacks it."""
        known = [value for value in values if value is not None]
        return cls.of(known) if len(known) == len(values) else None

    def as_number(self) -> str:
        spread = "" if self.deviation is None else f" ± {number(self.deviation, 2)}"
        return number(self.mean) + spread

    def as_percent(self) -> str:
        spread = "" if self.deviation is None else f" ± {100 * self.deviation:.1f}"
        return percent(self.mean) + spread


@dataclass(frozen=True)
class Pooled:
    """One method across the seeds of one group."""

    method: str
    seeds: int
    width: Spread
    coverage: Spread
    joint_coverage: Spread
    guarantee: str
    volume: Spread | None = None  # None unless every run measured it
    answered_by: str = ""  # in any of the runs
    steps: dict[int, tuple[Spread, Spread]] = field(default_factory=dict)  # width and coverage
    rmse: Spread | None = None  # of the centres; None unless every run measured it

    @classmethod
    def of(cls, method: str, scores: Sequence[Score]) -> "Pooled":
        steps = {}
        for step in sorted({step for score in scores for step in score.steps}):
            pairs = [score.steps[step] for score in scores if step in score.steps]
            widths, coverages = zip(*pairs, strict=True)
            steps[step] = Spread.of(widths), Spread.of(coverages)
        return cls(
            method,
            len(scores),
            Spread.of([score.width for score in scores]),
            Spread.of([score.coverage for score in scores]),
            Spread.of([score.joint_coverage for score in scores]),
            weakest(score.guarantee for score in scores),
            Spread.if_complete([score.volume for score in scores]),
            " or ".join(sorted({score.answered_by for score in scores} - {""})),
            steps,
            Spread.if_complete([score.rmse for score in scores]),
        )

    @property
    def aside(self) -> str:
        return aside(self.answered_by)


@dataclass(frozen=True)
class Group:
    """The finished runs of one configuration."""

    settings: dict[str, str]  # one value for each of the sweep's columns
    jobs: list[Job]
    methods: list[Pooled]

    @property
    def title(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.settings.items())

    @property
    def cost(self) -> list[Spread]:
        """Parameters, training seconds and query seconds; empty unless every run has them."""
        if not all(job.cost for job in self.jobs):
            return []
        return [Spread.of(values) for values in zip(*(job.cost for job in self.jobs), strict=True)]

    @property
    def cost_cells(self) -> list[str]:
        """The cost as text, under COST_HEADS."""
        if not self.cost:
            return ["n/a"] * len(COST_HEADS)
        parameters, training, query = (spread.mean for spread in self.cost)
        return [f"{parameters:,.0f}", number(training), number(1000 * query)]

    @property
    def free_run(self) -> dict[str, tuple[Spread, Spread]]:
        """The fit and the RMSE of each output, over the runs that have them."""
        by_output = defaultdict(list)
        for job in self.jobs:
            for name, figures in job.free_run.items():
                by_output[name].append(figures)
        return {
            name: (Spread.of([fit for fit, _ in runs]), Spread.of([rmse for _, rmse in runs]))
            for name, runs in by_output.items()
        }


@dataclass(frozen=True)
class Sweep:
    """Results by configuration, and the jobs that added none."""

    columns: list[str]
    groups: list[Group]
    left_out: list[Job]

    @property
    def runs(self) -> int:
        return sum(len(group.jobs) for group in self.groups)

    @property
    def free_runs(self) -> list[list[str]]:
        """A table with its heads, and one row a group and output. It is empty without logs."""
        rows = [
            [*group.settings.values(), name, fit.as_number(), rmse.as_number()]
            for group in self.groups
            for name, (fit, rmse) in group.free_run.items()
        ]
        return [[*self.columns, "output", "free-run fit (%)", "RMSE"], *rows] if rows else []

    @property
    def costs(self) -> list[list[str]]:
        """A table with its heads: each group's predictor beside its cost. It may be empty."""
        rows = [
            [
                *group.settings.values(),
                entry.width.as_number() + entry.aside,
                entry.coverage.as_percent(),
                *group.cost_cells,
            ]
            for group in self.groups
            for entry in group.methods
            if entry.method == "transformer" and group.cost
        ]
        return [[*self.columns, "width", "coverage", *COST_HEADS], *rows] if rows else []


def pool(jobs: Sequence[Job]) -> Sweep:
    """Group finished jobs by their resolved config, seed and logger aside, and average them."""
    left_out = [job for job in jobs if job.status != "finished"]
    by_config: dict[Hashable, dict[str | None, Job]] = defaultdict(dict)
    for job in jobs:
        if job.status != "finished":
            continue
        # Without a config nothing shows that a run is like another, so it stands alone.
        identity = frozenset(_config(job).items()) if job.config else job.folder
        seed = (job.config or {}).get("seed", job.overrides.get("seed"))
        if earlier := by_config[identity].get(seed):  # counting it twice would hide the spread
            cause = f"Same config and seed as {job.folder}, which is counted instead."
            left_out.append(replace(earlier, status="repeated", cause=cause))
        by_config[identity][seed] = job
    members = [list(seeds.values()) for seeds in by_config.values()]
    swept = _differing_keys([job.settings for job in jobs if job.overrides or job.scores])
    labels = _labels([group[0] for group in members], swept)
    groups = [
        Group(label, group, _pooled(group)) for label, group in zip(labels, members, strict=True)
    ]
    groups.sort(key=lambda group: [_natural_order(value) for value in group.settings.values()])
    return Sweep(list(labels[0]) if labels else swept, groups, left_out)


def _pooled(jobs: Sequence[Job]) -> list[Pooled]:
    return [
        Pooled.of(name, [job.scores[name] for job in jobs if name in job.scores])
        for name in in_order(name for job in jobs for name in job.scores)
    ]


def _labels(jobs: Sequence[Job], swept: Sequence[str]) -> list[dict[str, str]]:
    """Label each group by its swept settings, and whatever else tells two groups apart."""
    labels = [{key: job.settings.get(key, _UNSET) for key in swept} for job in jobs]
    for first, second in combinations(range(len(jobs)), 2):
        if labels[first] != labels[second]:
            continue
        pair = (jobs[first], jobs[second])
        keys = []
        if all(job.config for job in pair):
            configs = [_config(job) for job in pair]
            keys = _differing_keys(configs)
            # A run of an earlier release lacks many keys, which say less than those of both.
            keys = [key for key in keys if all(key in config for config in configs)] or keys[:1]
        for label, job in zip(labels, jobs, strict=True):
            label |= {key: _config(job).get(key, "unset").strip('"') for key in keys}
        if labels[first] == labels[second]:
            for label, job in zip(labels, jobs, strict=True):
                label["folder"] = str(job.folder)
    return labels


def _config(job: Job) -> dict[str, str]:
    return {key: value for key, value in (job.config or {}).items() if defines_configuration(key)}


def _differing_keys(settings: Sequence[Mapping[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for entry in settings for key in entry)
    return [key for key in keys if len({entry.get(key) for entry in settings}) > 1]


def _natural_order(value: str) -> tuple[float, str]:
    """Sort numbers by size, and ahead of words."""
    numeric = re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", value)
    return (float(value) if numeric else math.inf, value)
