"""However trajectories come to be recorded, the records and the statistics have the same bits."""

from dataclasses import asdict

import numpy as np
import pytest

import trajsim as ts
from trajsim.run import data_of
from trajsim.sampling import event_log, executors

HALF = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
LADDER = ts.System(np.diag([0.4, 0.3], 1) + np.diag([0.4, 0.3], -1), np.diag([1.0, 0.8], 1))
CASES = {
    "jump clock": {"scheme": HALF, "cycles": 2, "observables": ["sz"]},
    "time clock": {"scheme": HALF, "times": [0, 2, 9]},
    "hidden events": {"scheme": HALF, "cycles": 2, "imperfections": ts.Imperfections(0.7)},
    "timers": {"scheme": HALF, "cycles": 2, "imperfections": ts.Imperfections(delay=0.1)},
    "three levels": {"scheme": ts.Monitor.from_stages(LADDER, [ts.Stage()]), "cycles": 3, "observables": {}},
}


def simulate(case):
    return data_of(ts.simulate(**CASES[case], trajectories=2500, keep="all", seed=1, threads=1))


@pytest.fixture
def launches(monkeypatch):
    """The trajectories of each launch that records."""
    launch, seen = event_log.launch, []

    def watched(tables, trajectories, *arguments, **options):
        seen.append(trajectories)
        return launch(tables, trajectories, *arguments, **options)

    monkeypatch.setattr(event_log, "launch", watched)
    return seen


def assert_same_bits(run, other):
    np.testing.assert_equal(asdict(run.tally), asdict(other.tally))
    for name, column in run.columns.items():
        np.testing.assert_array_equal(column[:], other.columns[name][:], name, strict=True)


@pytest.mark.parametrize("case", CASES)
def test_one_launch_for_both_gives_the_bits_of_two(case, monkeypatch, launches):
    with monkeypatch.context() as patch:
        patch.setattr(executors, "RECORDS_IN_FLIGHT", 0)
        patch.setattr(executors, "free_memory", lambda: 0)
        apart = simulate(case)
    launches.clear()
    monkeypatch.setattr(event_log, "_BATCH_BYTES", 1)
    assert_same_bits(simulate(case), apart)
    assert len(launches) == (1 if case in ("jump clock", "three levels") else 2)
    assert [index for launch in launches for index in launch] == list(range(2500))


def test_large_chunks_are_simulated_once_where_memory_allows(monkeypatch):
    monkeypatch.setattr(executors, "RECORDS_IN_FLIGHT", 0)
    monkeypatch.setattr(event_log, "record_trajectories", None)  # which would simulate them again
    assert len(simulate("three levels").columns["events"]) == 2500


def test_a_log_that_overflows_loses_no_event_and_counts_none_twice(monkeypatch, launches):
    roomy = simulate("time clock")
    monkeypatch.setattr(event_log, "_LOG_MARGIN", 0.5)
    monkeypatch.setattr(event_log, "_LOG_SPARE_ROWS", 0)
    assert_same_bits(simulate("time clock"), roomy)
    assert launches == [range(2500)] * 3
