"""Schemes of one state, and the mean_rate of any monitor that keeps to its targets."""

import math

import numpy as np
import pytest
import qutip
from reference import SIGMA, SX, scheme

import trajsim as ts

LEVEL = np.eye(3)
COUPLING = np.outer(LEVEL[2], 0.3 * LEVEL[0] + 0.4 * LEVEL[1])
EIT = ts.System(COUPLING + COUPLING.T, [0.5**0.5 * np.outer(LEVEL[k], LEVEL[2]) for k in (0, 1)])
DARK = [0.8, -0.6, 0]
UNDRIVEN = ts.Qubit(0 * SX, SIGMA)


def pumping_rate():
    """The slowest decay of the population outside the dark state, from QuTiP's Liouvillian."""
    bright = np.array([[0.6, 0.8, 0], [0, 0, 1]])
    whole = qutip.liouvillian(qutip.Qobj(EIT.H), [qutip.Qobj(c) for c in EIT.operators]).full()
    return -np.linalg.eigvals(np.kron(bright, bright) @ whole @ np.kron(bright, bright).T).real.max()


def test_a_dark_state_is_a_scheme(tmp_path):
    for states in DARK, [DARK], qutip.Qobj(DARK), [0.8001, -0.6, 0]:
        dark = ts.Scheme.from_states(EIT, states)
        assert dark.mean_rate == pytest.approx(pumping_rate(), rel=1e-10)
        assert (dark.converges, dark.entropy, dark.R, dark.R1()) == (True, 0, 0, 0)
    assert dark.probabilities.tolist() == ts.realisability(EIT, [DARK]).probabilities.tolist() == [1]
    assert not ts.realisability(EIT, [[0.6, 0.8, 0]])
    ts.simulate(dark, trajectories=10, times=[1], out=tmp_path / "run.h5")
    assert repr(ts.load(tmp_path / "run.h5").scheme) == repr(dark)
    decaying = ts.Scheme.from_states(ts.Qubit(0 * SX, 2 * SIGMA), "ground")
    assert decaying.to_dict()["mean_rate"] == pytest.approx(4)


def test_an_oscillator_cancels_the_light_of_a_state_that_is_not_dark():
    shifted = ts.Qubit(0.15 * np.array([[0, -1j], [1j, 0]]), SIGMA + 0.3 * np.eye(2))
    still = ts.Scheme.from_states(shifted, ["ground"])
    np.testing.assert_allclose([*still.mu, *still.click_rates, still.mean_rate], [-0.3, 0, 1], atol=1e-14)


# Off its target, this atom decays for 1 in every 3 units of time, and is otherwise parked in level 2.
PARKING = ts.Monitor.from_stages(
    ts.System(np.zeros((3, 3)), np.outer(LEVEL[0], LEVEL[1])),
    [
        ts.Stage(on_click=k, duration=time, timeout_kick=LEVEL[[0, 2, 1]], target="ground")
        for k, time in enumerate([1, 2])
    ],
)
CASES = {
    "scheme": (ts.Scheme.from_states(EIT, DARK), {}, pumping_rate(), 150),
    "monitor": (ts.Monitor(EIT, 0, [DARK]), {}, pumping_rate(), 150),
    "lossy": (ts.Monitor(EIT, 0, [DARK]), {"efficiency": 0.5, "dark_rate": 0.1}, pumping_rate(), 150),
    "dead time": (ts.Monitor(EIT, 0, [DARK]), {"dead_time": 0.5}, pumping_rate(), 150),
    "dephased": (ts.Monitor(UNDRIVEN, 0, ["ground"]), {"dephasing": 2}, 1, 20),
    "cycle": (ts.Monitor(scheme("half").system, scheme("half").mu, scheme("half").states), {}, 1, 20),
    "timers": (PARKING, {}, 1 / 3, 72),
}


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize(("monitor", "apparatus", "exact", "end"), CASES.values(), ids=CASES)
def test_any_monitor_that_keeps_to_its_targets_has_a_mean_rate(monitor, apparatus, exact, end):
    job = {"trajectories": 2**15, "estimator": "splitting", "keep": 0, "seed": 1}
    run = ts.simulate(
        monitor, times=np.linspace(0, end, 13), imperfections=ts.Imperfections(**apparatus), **job
    )
    rate = run.rates().mean_rate
    assert rate.predicted == pytest.approx(exact, rel=1e-9)
    assert abs(rate.value - exact) < 4.5 * rate.stderr < 0.1 * exact


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("case", ["scheme", "timers"])
def test_a_sweep_takes_such_monitors(case):
    monitor, _, exact, _ = CASES[case]
    rates = ts.sweep_rates(monitor, trajectories=2**13, seed=1).rows[0].rates
    assert abs(rates.mean_rate.value - exact) < 4.5 * rates.mean_rate.stderr < 0.3 * exact
    assert math.isnan(rates.C.value)


def test_a_monitor_that_leaves_its_targets_has_none():
    leaky = ts.Monitor(EIT, 0, ["ground"])
    assert (
        "keeps to its targets" in ts.simulate(leaky, trajectories=100, times=[0, 1]).rates().mean_rate.reason
    )
    with pytest.raises(ts.InputError, match="keeps to its targets"):
        ts.sweep_rates(leaky)
