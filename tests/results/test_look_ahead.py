"""Splitting finds the branches that are rare now and carry the mean later, and the model only steers it."""

import math
import re

import numpy as np
import pytest
from reference import assert_within, scheme
from scipy.linalg import expm

import trajsim as ts
from trajsim import driver
from trajsim.physics.machine import build_machine
from trajsim.results import look_ahead
from trajsim.sampling import plan
from trajsim.sampling.arguments import make_spec

SPLITTING = {"estimator": "splitting", "keep": 0}
PULSE = 1e-4


def E(i, j, levels=3):
    return np.outer(np.eye(levels)[i], np.eye(levels)[j])


def atom(*c, H=None, target="level 0"):
    return ts.Monitor(ts.System(0 * c[0] if H is None else H, c), 0, [target])


def pulsed():
    """A 2π pulse in 16 stages."""
    drive = np.pi / PULSE * (E(0, 1, 2) + E(1, 0, 2))
    stages = [
        ts.Stage(on_click=k, drive=drive, duration=PULSE / 16, on_timeout=k + 1, target="ground")
        for k in range(16)
    ]
    qubit = ts.Qubit(np.zeros((2, 2)), E(0, 1, 2))
    return ts.Monitor.from_stages(qubit, [*stages, ts.Stage(on_click=16, target="ground")])


LEAKY = atom(E(0, 1), 1e-3 * E(2, 1), 0.1 * E(0, 2))
PUMP = (E(2, 0, 4) + E(2, 1, 4)) / 2
# The monitor, the start, the points, and the last mean where it has a closed form.
CASES = {
    "leak": (LEAKY, "level 1", {"times": [0, 10, 30]}, 7.48300571e-7),
    "rare start": (
        atom(E(0, 1), 0.1 * E(0, 2)),
        np.diag([0, 1 - 1e-6, 1e-6]),
        {"times": [0, 10, 30]},
        1e-6 * math.exp(-0.3),
    ),
    # A photon comes with the chance PULSE/2. The rest of the pulse then excites 3 in 4 of those atoms.
    "pulse": (pulsed(), "ground", {"times": [1, 3]}, 3 / 8 * PULSE * math.exp(-3)),
    "dark state": (
        atom(
            E(0, 2, 4), E(1, 2, 4), 1e-3 * E(3, 2, 4), 0.1 * E(0, 3, 4), H=PUMP + PUMP.T, target=[1, -1, 0, 0]
        ),
        "level 0",
        {"times": [0, 40, 100]},
        None,
    ),
    # Level 1 repeats itself once in a hundred clicks, and the rare level 2 nearly always.
    "by clicks": (
        atom(E(0, 0), E(0, 1), 0.1 * E(1, 1), 1e-4 * E(2, 1), E(2, 2), 0.1 * E(0, 2)),
        "level 1",
        {"cycles": 8},
        None,
    ),
}


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("name", CASES)
def test_a_rare_branch_is_resolved(name):
    monitor, initial, points, mean = CASES[name]
    run = ts.simulate(monitor, initial, trajectories=2**14, seed=1, **points, **SPLITTING)
    assert run.check().resolved.all()
    assert run.relative_stderr.max() < 0.1
    assert run.predicted[-1] == pytest.approx(mean or run.predicted[-1], rel=1e-3)
    assert_within(run.infidelity[-1], run.stderr[-1], run.predicted[-1])


@pytest.mark.statistical
def test_a_long_run_with_dead_time_is_precise():
    dead = ts.Imperfections(dead_time=0.1)
    run = ts.simulate(scheme("half"), trajectories=2**15, times=[30], imperfections=dead, seed=1, **SPLITTING)
    assert run.relative_stderr[0] < 0.05
    assert_within(run.infidelity, run.stderr, 2.37373428e-6)


def test_the_table_solves_the_adjoint_rate_equations():
    spec = make_spec(LEAKY, initial="level 1", trajectories=1000, times=[30], **SPLITTING)
    steered, _ = driver.prepare(plan.make_plan(spec))
    frame, rates = steered.machine.frames[0], np.array([[-1 - 1e-6, 1e-6], [0, -0.01]])
    for time, operators in zip(steered.tables.points[:-1], steered.tables.machine.look_ahead, strict=False):
        adds = (frame @ operators[0] @ frame.conj().T).diagonal().real
        expected = expm(rates * (30 - time)).sum(axis=1)
        assert adds[0] == 0
        assert time == 0 or adds[1] / adds[2] == pytest.approx(expected[0] / expected[1], rel=1e-6)


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("imperfections", [None, ts.Imperfections(dark_rate=0.3, unmonitored=0.2 * E(1, 0))])
def test_a_wrong_look_ahead_leaves_the_mean_right(imperfections, monkeypatch):
    monitor, rng = atom(E(0, 1), 0.3 * E(2, 1), 0.3 * E(0, 2)), np.random.default_rng(1)

    def wrong(*arguments):
        """Blind to the level that matters most, and otherwise random."""
        right = look_ahead.look_ahead(*arguments)
        sizes = rng.uniform(0.1, 10, right.operators.shape[:-1]) * (right.operators[1, 0].diagonal().real < 2)
        return right._replace(operators=sizes[..., None] * np.eye(3, dtype=complex))

    monkeypatch.setattr(driver, "look_ahead", wrong)
    settings = {"trajectories": 4096, "times": [6], "imperfections": imperfections, **SPLITTING}
    runs = [ts.simulate(monitor, np.diag([0.2, 0.7, 0.1]), seed=seed, **settings) for seed in range(24)]
    ratios = np.array([run.infidelity[0] / run.predicted[0] for run in runs])
    error = ratios.std(ddof=1) / math.sqrt(len(ratios))
    assert error < 0.02
    assert_within(ratios.mean(), error, 1)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_sampler_with_a_wrong_decay_rate_fails_despite_the_right_look_ahead(monkeypatch):
    def monitor(rate):
        return atom(E(0, 1), 1e-3 * E(2, 1), math.sqrt(rate) * E(0, 2))

    settings = {"initial": "level 1", "trajectories": 2**15, "times": [80], "seed": 1, **SPLITTING}
    assert ts.simulate(monitor(0.3), **settings).check().status == "pass"
    pack, faulty = plan.pack, build_machine(monitor(0.303))
    monkeypatch.setattr(plan, "pack", lambda spec, machine, *others: pack(spec, faulty, *others))
    assert ts.simulate(monitor(0.3), **settings).check().means["infidelity"].failed.all()


def test_without_a_look_ahead_a_rare_branch_is_not_called_resolved(monkeypatch):
    monkeypatch.setattr(look_ahead, "_MOST_ENTRIES", 0)
    verdict = ts.simulate(LEAKY, "level 1", trajectories=4096, times=[1, 30], seed=1, **SPLITTING).check()
    assert verdict.resolved.tolist() == [True, False]
    assert verdict.status == "pass"


def test_a_long_run_of_missed_photons_is_not_called_resolved():
    """Twenty hidden jumps come between two clicks, and the mean rests on an unlikely one."""
    lossy = ts.Imperfections(efficiency=0.05)
    run = ts.simulate(scheme("half"), trajectories=2048, cycles=5, imperfections=lossy, seed=1, **SPLITTING)
    assert not run.check().resolved[-1]


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["leak", "pulse", "by clicks"])
def test_the_advice_resolves_every_point(name):
    monitor, initial, points, _ = CASES[name]
    small = ts.simulate(monitor, initial, trajectories=300, seed=1, **points, **SPLITTING).check()
    advised = int(re.search(r"it takes ([\d,]+)", small.message)[1].replace(",", ""))
    assert advised <= 2**18
    assert (
        ts.simulate(monitor, initial, trajectories=advised, seed=2, **points, **SPLITTING)
        .check()
        .resolved.all()
    )
