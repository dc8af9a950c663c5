import functools
from dataclasses import replace

import numpy as np
import pytest
from random_monitors import random_monitor
from reference import scheme

import trajsim as ts
from trajsim.run import data_of


def _simulate(monitor, **settings):
    return ts.simulate(monitor, **{"trajectories": 5000, "seed": 1, "keep": 200} | settings)


def _failing():
    run = data_of(_simulate(scheme("half"), cycles=3, estimator="splitting"))
    wrong = run.summary.log_predicted + np.array([0, 0, 0.1, 0, 9, 0, 0])
    return ts.Run(replace(run, given_summary=replace(run.summary, log_predicted=wrong)))


def _wrong_means():
    """Every exact value but the infidelity's is off at the third point."""
    run = data_of(_simulate(random_monitor(2, 2, 2), times=[0, 1, 2, 3], observables=["sz", "sigma"]))
    means = {
        k: replace(m, predicted=m.predicted + (run.spec.grid == 2)) for k, m in run.summary.means.items()
    }
    return ts.Run(replace(run, given_summary=replace(run.summary, means=means)))


def _shelving():
    def move(to, start):
        return np.outer(np.eye(3)[to], np.eye(3)[start])

    monitor = ts.Monitor(ts.System((move(0, 1) + move(1, 0)) / 2, move(0, 1)))
    unseen = ts.Imperfections(unmonitored=[0.2 * move(2, 1), 0.1 * move(0, 2)])
    return _simulate(monitor, initial="ground", times=[0, 100, 400], trajectories=200, imperfections=unseen)


def _partial():
    run = data_of(_simulate(scheme("half"), cycles=2))
    return ts.Run(replace(run, spec=replace(run.spec, trajectories=10**6), stop_reason="timeout"))


_TWO_CHANNELS = ts.Qubit([[0, 0.3], [0.3, 0.2]], [[[0, 1], [0, 0]], [[0.2, 0], [0, -0.2]]])
_IMPERFECT = ts.Imperfections(efficiency=0.7, dark_rate=0.01, dephasing=0.02, phase_error=0.01)
_CASES = {
    "plain": lambda: _simulate(scheme("half"), cycles=6),
    "nu-": lambda: _simulate(scheme("nu-"), cycles=5, keep=0),
    "deep": lambda: _simulate(scheme("half"), cycles=250, estimator="splitting", keep=0),
    "fast decay": lambda: _simulate(
        scheme("half", gamma=1e9), times=np.linspace(0, 1e-8, 2001), observables=["sz", "sigma"]
    ),
    "failing": _failing,
    "partial": _partial,
    "wrong means": _wrong_means,
    "shelving": _shelving,
    "timers": lambda: _simulate(
        random_monitor(2, 3, 2, 4, durations=(0.6,)), cycles=2, observables="level 2"
    ),
    "on target": lambda: _simulate(scheme("half"), cycles=2, initial=scheme("half").states[0]),
    "one point": lambda: _simulate(scheme("half"), times=[0.0], trajectories=1),
    "imperfect": lambda: _simulate(
        scheme("half"),
        times=np.linspace(0, 40, 11),
        initial=scheme("half").states[0],
        imperfections=_IMPERFECT,
    ),
    "direct": lambda: _simulate(ts.Monitor(ts.resonance_fluorescence(3)), times=np.linspace(0, 8, 41)),
    "dark": lambda: _simulate(ts.Monitor(ts.resonance_fluorescence(0)), times=[0, 1e6], initial="ground"),
    "custom": lambda: _simulate(
        ts.find_schemes(_TWO_CHANNELS)[0], cycles=3, initial="random", observables={"$^$": np.diag([1, 3])}
    ),
}


@pytest.fixture(scope="session")
def runs():
    """`runs(name)` is one of the kinds of run that a plot must cope with."""
    return functools.cache(lambda name: _CASES[name]())


@pytest.fixture(params=_CASES)
def any_run(request, runs):
    return runs(request.param)


@pytest.fixture(scope="session")
def sweep():
    schemes = [one for x in (0.2, 0.25, 0.1) for one in ts.find_schemes(ts.resonance_fluorescence(x))]
    return ts.sweep_rates(schemes, trajectories=4096, cycles=6, seed=1)
