"""Running a case with many seeds, and counting how its error bars and verdicts fare."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np

import trajsim as ts
from trajsim import driver
from trajsim.results.look_ahead import look_ahead
from trajsim.results.summary import predict
from trajsim.run import data_of
from trajsim.sampling.arguments import make_spec
from trajsim.sampling.plan import make_plan
from trajsim.sampling.spec import Spec

LEAST_WITHIN_2, MOST_BEYOND_5, MOST_FAILING = 0.9, 1e-3, 5e-3

# For each quantity, and for "runs", a Counter. They add.
Score = dict[str, Counter[str]]


def quantity_of(name: str) -> str:
    """The kind of a mean, from its name in the verdict."""
    return "observables" if name.startswith(("<", "bloch")) else name.partition(" ")[0]


def score_run(run: ts.Run) -> Score:
    """Points whose value is certain, such as a pure start, cannot miss, and so are not counted."""
    verdict, summary = run.check(), data_of(run).summary
    errors = [summary.relative_stderr] * (run.scheme.targets is not None)
    errors += [row for means in summary.means.values() for row in means.stderr]
    score: Score = {"runs": Counter(all=1, failed=int(verdict.status == "fail"))}
    for (name, (resolved, _, deviation)), error in zip(verdict.means.items(), errors, strict=True):
        add(score, {quantity_of(name): count(deviation[resolved & (error != 0)], (error != 0).sum())})
    return score


def count(deviations: Iterable[float], points: int) -> Counter[str]:
    """Of so many points, those that were resolved have these deviations in standard errors."""
    sizes = abs(np.fromiter(deviations, float))
    return Counter(
        all=int(points),
        resolved=len(sizes),
        within_2=int((sizes <= 2).sum()),
        beyond_5=int((sizes > 5).sum()),
    )


def add(total: Score, score: Score) -> None:
    for quantity, counts in score.items():
        total.setdefault(quantity, Counter()).update(counts)


def runs_of(settings: dict[str, Any], seeds: Iterable[int]) -> Iterator[ts.Run]:
    """The runs that `simulate` gives. What comes from the model is computed once, as it can take seconds."""
    plan = make_plan(make_spec(**settings, keep=0))
    exact = predict(plan.spec, plan.machine)
    ahead = look_ahead(plan, exact.log_infidelity) if plan.spec.splitting else None
    settings = settings | {"scheme": plan.spec.monitor}  # with any functions of time already tabulated
    for seed in seeds:
        with (
            patch.multiple(driver, predict=lambda *_: exact, look_ahead=lambda *_: ahead),
            patch.object(Spec, "machine", return_value=plan.machine),
        ):
            run = ts.simulate(**settings, seed=seed, keep=0, threads=1, progress=False)
        with patch("trajsim.results.summary.predict", return_value=exact):
            data_of(run).summary  # noqa: B018  # a plain run puts its exact means off until they are read
        yield run


def score_case(settings: dict[str, Any], seeds: Iterable[int]) -> Score:
    total: Score = {}
    for run in runs_of(settings, seeds):
        add(total, score_run(run))
    return total


def holds(quantity: str, counts: Counter[str]) -> bool:
    if quantity == "runs":
        return counts["failed"] <= MOST_FAILING * counts["all"]
    resolved = counts["resolved"]
    return counts["within_2"] >= LEAST_WITHIN_2 * resolved and counts["beyond_5"] <= MOST_BEYOND_5 * resolved


def status_if_wrong(run: ts.Run, error: float) -> str:
    """The verdict on a jump-clock run if the prediction had C·(1 + error)."""
    data = data_of(run)
    shift = np.log1p(error) * np.arange(len(run.predicted)) / run.scheme.stages
    wrong = replace(data.summary, log_predicted=run.log_predicted + shift)
    return ts.Run(replace(data, given_summary=wrong)).check().status
