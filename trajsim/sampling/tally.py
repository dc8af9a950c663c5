"""The Tally: statistics that add, so that memory does not grow with the number of trajectories."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trajsim.kernels import layout as at
from trajsim.sampling.launch import launch, new_sums
from trajsim.sampling.plan import USUAL_POPULATION, Plan, make_plan
from trajsim.sampling.probes import by_monitor_stage, no_state_sums
from trajsim.sampling.spec import Spec
from trajsim.sampling.tables.proposal import proposal_table

GROUPS = at.GROUPS  # independent subsamples that a tally keeps apart

# Splitting distorts everything but the mean infidelity. The other statistics of such a run come from
# plain trajectories: this share of each chunk, but no fewer than this number.
_PLAIN_SHARE = 1 / 16
_PLAIN_FEWEST = 2048


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over trajectories, at the P distinct points of a run and in K stages.

    G independent groups are kept apart.

    With v = weight × infidelity, the scaled sums are over s = v / exp(log_scale), which cannot underflow.
    The others are over unweighted trajectories.
    """

    sizes: np.ndarray  # (G,), the trajectories behind the scaled sums
    plain_sizes: np.ndarray  # (G,), and behind the other sums
    populations: int  # under splitting
    unbounded_weights: int  # trajectories from the splitting of format 1, whose weights had no bound
    log_scale: np.ndarray  # (P,)
    scaled_sum: np.ndarray  # (P, G), Σ s
    scaled_squares: np.ndarray  # (P,), Σ s², under the plain estimator
    log_sum: np.ndarray  # (P, G), Σ ln(infidelity)
    log_squares: np.ndarray  # (P,)
    clock_sum: np.ndarray  # (P, G), Σ of the time on the jump clock, or of the clicks on the time clock
    clock_squares: np.ndarray  # (P,)
    # Under splitting, sums over populations of what they have been through up to each point:
    resampling_sum: np.ndarray  # (P,), their resamplings
    spread_sum: np.ndarray  # (P,), the relative variance of their mean infidelity, were draws independent
    weight_spread_sum: np.ndarray  # (P,), and of what their copies went by, at all points before
    reach_sum: np.ndarray  # (P,), `LookAhead.reach`. NaN if any of them did not look ahead
    # If the run follows the state, and otherwise empty:
    state_sum: np.ndarray  # (P, K, D, D), Σ |ψ⟩⟨ψ| in the laboratory basis, by current stage
    probe_sum: np.ndarray  # (n, P), Σ ⟨O⟩ for the operators of `probes.make_probes`
    probe_squares: np.ndarray  # (n, P), Σ |⟨O⟩|²
    waits: np.ndarray  # (K,), their number
    wait_sum: np.ndarray  # (K,)
    wait_squares: np.ndarray  # (K,)
    waits_lowering: np.ndarray  # (K,), the waits that lower the fidelity
    clicks: np.ndarray  # (K,), their number
    clicks_lowering: np.ndarray  # (K,), the clicks that lower the fidelity
    dwell: np.ndarray  # (K,), the time spent in the stage

    @property
    def trajectories(self) -> int:
        """The number that was simulated."""
        return int(self.sizes.sum())

    def __add__(self, other: "Tally") -> "Tally":
        log_scale = np.maximum(self.log_scale, other.log_scale)
        first, second = self._rescaled(log_scale), other._rescaled(log_scale)
        return Tally(**{name: first[name] + second[name] for name in first} | {"log_scale": log_scale})

    def _rescaled(self, log_scale: np.ndarray) -> dict[str, Any]:
        factor = np.exp(self.log_scale - log_scale)
        return vars(self) | {
            "scaled_sum": self.scaled_sum * factor[:, None],
            "scaled_squares": self.scaled_squares * factor * factor,
        }


def empty_tally(plan: Plan) -> Tally:
    """The tally of no trajectories, to which those of the chunks are added."""
    return tally_trajectories(plan, range(0))


def group_sizes(trajectories: range, population: int) -> np.ndarray:
    """Under splitting, the populations take turns among the groups."""
    firsts, sizes = np.arange(trajectories.start, trajectories.stop, population), np.zeros(at.GROUPS, int)
    np.add.at(sizes, firsts // population % at.GROUPS, np.diff(firsts, append=trajectories.stop))
    return sizes


def tally_trajectories(
    plan: Plan, trajectories: range, stop: np.ndarray | None = None, sample: Callable[..., object] = launch
) -> Tally:
    """Simulate one chunk. `sample` takes the place of `launch` for its plain trajectories."""
    tables, reported = plan.tables, plan.reported
    as_reported = replace(tables, points=tables.points[reported])
    scaled, unscaled, states, by_stage = sums = new_sums(as_reported, plan.spec.observables is not None)
    plain = trajectories
    if plan.population:
        plain = trajectories[: max(int(len(trajectories) * _PLAIN_SHARE), _PLAIN_FEWEST)]
    if trajectories:
        sample(as_reported, plain, sums, stop)
    sizes = plain_sizes = (len(plain) + np.arange(at.GROUPS)[::-1]) // at.GROUPS
    populations, spreads = 0, np.zeros((len(reported), 2))
    if plan.population and trajectories:
        weighted = new_sums(tables)
        launch(tables, trajectories, weighted, stop, plan.population)
        scaled = weighted[0][reported]
        present, steering = weighted[1][:, [at.SPREAD, at.STEERING_SPREAD]].T
        spreads = np.column_stack([present, np.append(0, steering.cumsum()[:-1])])[reported]
        sizes, populations = group_sizes(trajectories, plan.population), len(trajectories[:: plan.population])
    by_stage = by_monitor_stage(by_stage.sum(-1)[None], plan.machine)[0]
    state_sums = no_state_sums(plan.machine)
    if len(states):
        state_sums = tables.dynamics.read_sums(states, plan.machine, plan.probes)
    return Tally(
        sizes=sizes,
        plain_sizes=plain_sizes,
        populations=populations,
        unbounded_weights=0,
        log_scale=scaled[:, at.SHIFT],
        scaled_sum=scaled[:, at.SCALED :],
        scaled_squares=scaled[:, at.SQUARES],
        log_sum=unscaled[:, at.LOGS + 1 :][:, : at.GROUPS],
        log_squares=unscaled[:, at.LOGS],
        clock_sum=unscaled[:, at.OTHER_CLOCK + 1 :][:, : at.GROUPS],
        clock_squares=unscaled[:, at.OTHER_CLOCK],
        resampling_sum=reported * float(populations),
        spread_sum=spreads[:, 0],
        weight_spread_sum=spreads[:, 1],
        reach_sum=plan.reach * populations if populations else np.zeros(len(reported)),
        **state_sums._asdict(),
        waits=by_stage[:, at.WAITS],
        wait_sum=by_stage[:, at.WAIT_SUM],
        wait_squares=by_stage[:, at.WAIT_SQUARES],
        waits_lowering=by_stage[:, at.WAITS_LOWERING],
        clicks=by_stage[:, at.DETECTED],
        clicks_lowering=by_stage[:, at.CLICKS_LOWERING],
        dwell=by_stage[:, at.DWELL],
    )


def first_cycle_sums(spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Σ weight × duration of the first K clicks, and the number of trajectories, for each of 32 groups.

    Every event is importance-sampled from a proposal that spans all its stage's decay rates. There is no
    resampling, which would drop the rare trajectories that wait longest.
    """
    plan = make_plan(replace(spec, cycles=1, times=None, estimator="plain", observables=None))
    job = plan.tables.job.copy()
    job["lockstep"], job["closed"], job["proposal_decay"], job["weighted_times"] = False, False, 1.0, True
    machine = plan.tables.machine._replace(
        proposals=proposal_table(plan.machine, None, off_target_only=False)
    )
    tables = replace(plan.tables, machine=machine, job=job, points=plan.tables.points[[0, -1]])
    population = min(-(-spec.trajectories // at.GROUPS), USUAL_POPULATION)
    sums = new_sums(tables)
    launch(tables, range(spec.trajectories), sums, population=population)
    return sums[1][1, at.OTHER_CLOCK + 1 :][: at.GROUPS], group_sizes(range(spec.trajectories), population)
