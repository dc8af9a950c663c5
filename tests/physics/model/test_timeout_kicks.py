"""A unitary at a timeout, wherever a monitor is used, and the warning of settings that can never act."""

import json
import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from comparison import compare, gaussian, random_ket, random_monitor, random_system
from random_monitors import mesolve
from reference import SIGMA, SX, assert_within, distance

import trajsim as ts

Stage, Imperfections = ts.Stage, ts.Imperfections
UNDRIVEN = ts.Qubit(np.zeros((2, 2)), SIGMA)
# Every second unit of time, the atom's levels are swapped.
SWAPPING = ts.Monitor.from_stages(UNDRIVEN, [Stage(duration=2, target="ground", timeout_kick=SX)])
# A pulse of no length follows each click, and so puts the atom back in its excited state.
RESTORING = ts.Monitor.from_stages(
    UNDRIVEN, [Stage(target="excited"), Stage(duration=0, target="ground", timeout_kick=SX)]
)


def unitary(rng, levels):
    return np.linalg.qr(gaussian(rng, levels, levels))[0]


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("lags", [{}, {"delay": 0.3, "dead_time": 0.1}, {"delay": 0.2, "dead_time": 0.7}])
def test_trajectories_match_the_reference(levels, lags):
    rng = np.random.default_rng([levels, len(lags)])
    system = random_system(rng, levels)
    stages = random_monitor(rng, system, lags=True).as_stages()
    stages = [
        replace(stage, duration=0.2 + 0.3 * k, on_timeout=None, timeout_kick=unitary(rng, levels))
        for k, stage in enumerate(stages)
    ]
    monitor, apparatus = ts.Monitor.from_stages(system, stages), Imperfections(0.8, **lags)
    assert "timeout" in compare(monitor, random_ket(rng, levels), 0, apparatus, 3, times=[4])


@pytest.mark.statistical
@pytest.mark.parametrize("levels", [2, 3])
def test_a_sequence_of_kicks_matches_qutip(levels):
    rng = np.random.default_rng(levels)
    system, ket = random_system(rng, levels), random_ket(rng, levels)
    kicks = [unitary(rng, levels) for _ in range(3)]
    steps = enumerate(zip([0.7, 0, 0.8], kicks, strict=True))
    stages = [Stage(on_click=k, duration=time, timeout_kick=kick) for k, (time, kick) in steps]
    rho = np.outer(ket, ket.conj())
    for time, kick in (0.7, kicks[1] @ kicks[0]), (0.8, kicks[2]), (0.5, np.eye(levels)):
        rho = kick @ mesolve(system.H, system.operators, rho, [0, time])[-1] @ kick.conj().T
    probe = gaussian(rng, levels, levels)
    monitor = ts.Monitor.from_stages(system, stages)
    run = ts.simulate(monitor, ket, trajectories=20_000, times=[2], observables={"x": probe}, seed=1)
    assert run.expect_predicted["x"][0] == pytest.approx(np.trace(probe @ rho), abs=1e-8)
    assert_within(run.expect["x"], run.expect_stderr["x"], np.trace(probe @ rho))


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("apparatus", [{}, {"dead_time": 0.2}, {"dead_time": 0.1, "delay": 0.3}])
def test_a_pulse_on_entering_a_stage_is_a_kick_after_the_click(apparatus):
    atom, apparatus = ts.resonance_fluorescence(0.8), Imperfections(0.8, **apparatus)
    first, second = Stage(0.5, target="+x"), Stage(-0.5, target="ground")
    kicked = ts.Monitor.from_stages(atom, [replace(first, kick=SX), second])
    pulse = Stage(duration=0, timeout_kick=SX, target="ground")
    pulsed = ts.Monitor.from_stages(atom, [first, pulse, second])
    assert ts.infidelity_floor(pulsed, apparatus) == pytest.approx(ts.infidelity_floor(kicked, apparatus))
    job = {"times": [1, 3], "observables": ["sz"], "imperfections": apparatus, "seed": 1}
    run, exact = ts.simulate(pulsed, trajectories=20_000, **job), ts.simulate(kicked, trajectories=1, **job)
    np.testing.assert_allclose(run.predicted, exact.predicted, rtol=1e-7)
    np.testing.assert_allclose(run.expect_predicted["sz"], exact.expect_predicted["sz"], rtol=1e-7)
    assert run.check().status == "pass"
    seen = [ts.track(monitor, [0.4, 1, 2.5], imperfections=apparatus) for monitor in (pulsed, kicked)]
    np.testing.assert_allclose(seen[0].state, seen[1].state, atol=1e-12)
    np.testing.assert_allclose(seen[0].log_likelihood, seen[1].log_likelihood)


def test_the_floor_of_periodic_kicks():
    after_a_kick = 1 / (1 + math.exp(-2))
    assert ts.infidelity_floor(SWAPPING) == pytest.approx(after_a_kick * -math.expm1(-2) / 2)


@pytest.mark.statistical
@pytest.mark.parametrize("estimator", ["plain", "splitting"])
def test_kicks_bring_a_dark_atom_to_its_next_click(estimator):
    run = ts.simulate(SWAPPING, "ground", trajectories=2**13, cycles=2, estimator=estimator, seed=1)
    # A dark period of 2 comes first, and again whenever the atom has outlived a bright one.
    assert run.elapsed_predicted[1] == pytest.approx(1 + 2 / -math.expm1(-2))
    assert run.check().status == "pass"


def test_records_and_replay_show_the_state_after_the_kick():
    run = ts.simulate(RESTORING, trajectories=200, times=[0, 5], seed=1)
    assert not run.infidelity.any()
    assert run.clicks_predicted[1] == pytest.approx(5)
    assert distance(run.records.state_at([1, 5]), np.array([0, 1])).max() < 1e-14
    replayed = ts.replay(RESTORING, [1, 2])
    assert [replayed.channel_names[n] for n in replayed.channel] == ["click 0", "timeout"] * 2
    np.testing.assert_allclose(abs(replayed.state), [[1, 0], [0, 1]] * 2, atol=1e-15)


def test_it_is_stored_only_where_it_is_given(tmp_path):
    ts.simulate(RESTORING, trajectories=10, times=[1], out=tmp_path / "run.h5")
    run = ts.load(tmp_path / "run.h5")
    assert np.array_equal(run.scheme.timeout_kicks, [np.eye(2), SX])
    assert json.dumps(run.to_dict()["spec"]).count("timeout_kick") == 1
    assert "timeout_kick" in repr(run.scheme)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"duration": 0, "kick": SX}, "its kick can never act. .* give timeout_kick"),
        ({"duration": 0, "drive": SX, "mu": 1}, "its drive, mu can never act"),
        ({"duration": 0, "mixing": [0.6, 0.8]}, "its mixing can never act"),
        ({"timeout_kick": SX}, "no timer, so its timeout_kick never acts"),
        ({"timeout_kick": SX, "duration": np.inf}, "no timer"),
    ],
)
def test_a_setting_that_can_never_act_warns_once(settings, message, tmp_path):
    with pytest.warns(UserWarning, match=rf"stages\[1\] .*{message}") as caught:
        monitor = ts.Monitor.from_stages(UNDRIVEN, [Stage(), Stage(**settings)])
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        ts.simulate(monitor, trajectories=10, times=[1], out=tmp_path / "run.h5")
        ts.load(tmp_path / "run.h5")
        ts.Monitor.from_stages(UNDRIVEN, RESTORING.as_stages())


@pytest.mark.parametrize("name", ["delay", "amplitude_error", "phase_error"])
def test_an_imperfection_that_can_never_act_warns(name):
    apparatus = Imperfections(**{name: 0.1})
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        ts.simulate(SWAPPING, trajectories=10, times=[1], imperfections=apparatus)
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        ts.track(SWAPPING, [1], imperfections=apparatus)
    with warnings.catch_warnings(action="error"):
        ts.track(ts.Monitor(UNDRIVEN, [0, 1]), [1], imperfections=apparatus)
