"""A run's points as a printed table."""

from collections.abc import Mapping

import numpy as np

from trajsim.results.estimates import Estimate
from trajsim.results.summary import Summary
from trajsim.sampling.spec import Spec
from trajsim.tables import Table, from_log

_MOST_ROWS = 80


def point_table(
    spec: Spec, summary: Summary, deviation: np.ndarray, marks: np.ndarray, extra: Mapping[str, Estimate]
) -> Table:
    """A long run is thinned to whole cycles or to every n-th point, but its first failures always show."""
    count, stages = len(marks), 1 if spec.timed else spec.monitor.stages
    stride = 1 if count <= _MOST_ROWS else stages * -(-(count - 1) // (stages * _MOST_ROWS))
    shown = sorted({*range(0, count, stride), count - 1, *np.flatnonzero(marks == "FAIL")[:10]})

    if spec.timed:
        columns = {"time": [f"{time:g}" for time in spec.grid[shown]]}
    else:
        columns = {
            "jump": [str(p) for p in shown],
            "cycle": ["" if p % stages else str(p // stages) for p in shown],
        }
    if spec.monitor.targets is not None:
        with np.errstate(divide="ignore"):
            log_stderr = summary.log_infidelity + np.log(summary.relative_stderr)
        columns |= {
            "fidelity": [_fidelity(summary.log_infidelity[p]) for p in shown],
            "infidelity": [from_log(summary.log_infidelity[p]) for p in shown],
            "stderr": [from_log(log_stderr[p], 1) for p in shown],
            "predicted": [from_log(summary.log_predicted[p]) for p in shown],
            "sigmas": ["" if marks[p] == "unresolved" else f"{deviation[p]:+.1f}" for p in shown],
            "check": [str(marks[p]) for p in shown],
        }
    for name, (value, stderr) in extra.items():
        columns[f"<{name}>"] = [f"{value[p]:+.5f} +- {stderr[p]:.1e}" for p in shown]
    notes = [f"({len(shown)} of {count} points shown)"] * (len(shown) < count)
    return Table("", list(columns), list(zip(*columns.values(), strict=True)), notes)


def _fidelity(log_infidelity: float) -> str:
    if log_infidelity == -np.inf:
        return "1"
    if log_infidelity < np.log(1e-4):
        return f"1 - {from_log(log_infidelity, 1)}"
    return f"{abs(np.expm1(log_infidelity)):.6f}"
