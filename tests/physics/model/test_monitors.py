"""Describing a monitor: what is refused, what it compiles to, and how it is stored."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from random_monitors import random_monitor
from reference import SIGMA, SX, scheme
from scipy.stats import unitary_group

import trajsim as ts
from trajsim.physics.machine import build_machine
from trajsim.physics.model.states import as_initial
from trajsim.physics.sizing import expected_events
from trajsim.sampling.spec import Spec
from trajsim.storage.resuming import difference

ATOM = ts.resonance_fluorescence(0.3)
UNDRIVEN = ts.Qubit(np.zeros((2, 2)), SIGMA)
HALVES = [[0.5**0.5], [0.5**0.5]]
Stage, Imperfections = ts.Stage, ts.Imperfections


def monitor(*stages, system=ATOM):
    return ts.Monitor.from_stages(system, stages)


def spec(monitor, imperfections=None):
    start = as_initial("excited", monitor.system)
    return Spec(monitor, start, 0, 10, 2, None, 1, "plain", 0, None, imperfections or Imperfections())


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([], "one or more"),
        ([{"mu": 1}], r"stages\[0\] must be like"),
        ([Stage()] * 10**5, "limit is 64"),
        ([Stage(mixing=[[0.7], [0.7]])], r"stages\[0\].mixing must be an isometry"),
        ([Stage(mixing=[[1e200]])], "isometry"),
        ([Stage(mixing=np.eye(2))], "1 column"),
        ([Stage(), Stage(kick=SIGMA)], r"stages\[1\].kick must be unitary"),
        ([Stage(kick=np.eye(3))], "2x2"),
        ([Stage(duration=1, timeout_kick=SIGMA)], r"stages\[0\].timeout_kick must be unitary"),
        ([Stage(duration=1, timeout_kick=[SX, SX])], "timeout_kick must be a 2x2"),
        ([Stage(kick=[SX, SX])], "2 entries, but the stage has 1 detector"),
        ([Stage(mu=[1, 2])], "2 entries, but the stage has 1 detector"),
        ([Stage(mu=None)], "mu must be"),
        ([Stage(mu=np.nan)], "NaN"),
        ([Stage(on_click=1)], "no such stage"),
        ([Stage(on_click=-1)], "no such stage"),
        ([Stage(on_click=0.5)], "no such stage"),
        ([Stage(duration=1, on_timeout=3)], "on_timeout .* got 3"),
        ([Stage(on_timeout=0)], "no timer"),
        ([Stage(duration=-1)], "duration must lie between 0 and"),
        ([Stage(duration=np.nan)], "duration must be"),
        ([Stage(duration=0)], "0 -> 0 form a loop"),
        ([Stage(duration=1), Stage(duration=0), Stage(duration=0, on_timeout=1)], "1 -> 2 -> 1 form a loop"),
        ([Stage(drive=SIGMA)], "Hermitian"),
        ([Stage(drive=lambda t: SX)], "depends on time"),
        ([Stage(target="ground"), Stage()], r"stages\[1\] has no target"),
        ([Stage(target="mixed")], r"stages\[0\].target must be a pure state"),
    ],
)
def test_bad_stages(stages, message):
    with pytest.raises(ts.InputError, match=message):
        ts.Monitor.from_stages(ATOM, stages)


@pytest.mark.parametrize(
    ("watching", "settings", "message"),
    [
        (ts.Monitor(ATOM), {"delay": -1}, "delay must lie between"),
        (ts.Monitor(ATOM), {"dead_time": [1, 1]}, "has 1 detector"),
        (ts.Monitor(ATOM), {"delay": [1]}, "delay must be a finite real"),
        (ts.Monitor(ATOM), {"efficiency": [0.5, 2]}, r"efficiency\[1\] must lie between"),
        (ts.Monitor(ATOM), {"dark_rate": [1, 1]}, "has 1 detector"),
        (ts.Monitor(ATOM), {"unmonitored": np.eye(3)}, "must be a 2x2"),
        (random_monitor(1, levels=3), {"dephasing": 1}, "qubits only"),
        (monitor(Stage(duration=1)), {"dead_time": 0.1}, "only one timer"),
        (ts.Monitor(ATOM, np.arange(64)), {"delay": 1}, "more than 1024"),
    ],
)
def test_bad_apparatus(watching, settings, message):
    with pytest.raises(ts.InputError, match=message):
        build_machine(watching, Imperfections(**settings))


def test_a_mixing_typed_to_six_digits_is_made_exact():
    mixing = monitor(Stage(mixing=[0.707107, 0.707107j])).mixings[0]
    assert abs(mixing.conj().T @ mixing - 1) < 1e-15


def test_stages_that_only_set_oscillators_are_the_cyclic_monitor():
    staged = monitor(
        Stage(0.5, [[1]], on_click=1, kick=np.eye(2)), Stage(-0.5, drive=0 * SX, duration=np.inf)
    )
    assert staged.cyclic
    assert spec(staged).to_dict() == spec(ts.Monitor(ATOM, [0.5, -0.5])).to_dict()
    assert not {"stages", "delay", "dead_time"} & {
        *spec(staged).to_dict()["scheme"],
        *spec(staged).to_dict()["imperfections"],
    }


def test_a_timer_goes_on_through_dead_time_and_delay():
    timed = monitor(Stage(mu=1), Stage(mu=2, duration=1))
    machine, stage = build_machine(timed, Imperfections(delay=0.3, dead_time=0.1)), 0
    stage, seen = machine.following[stage, 0], []
    while machine.has_timer[stage]:
        brightness = (abs(machine.jumps[stage]) ** 2).sum(axis=(1, 2)).round(9).tolist()
        seen.append((machine.memory[stage], machine.durations[stage], brightness))
        stage = machine.on_timeout[stage]
    assert (seen, stage) == ([(1, 0.1, [0, 3]), (1, 0.2, [3, 0]), (1, 0.7, [9, 0])], 0)


def test_one_dark_rate_is_shared_by_the_detectors():
    two = ts.Qubit(SX, [SIGMA, SIGMA.T])
    for watching in (ts.Monitor(two), monitor(Stage(duration=1), system=two)):
        machine = build_machine(watching, Imperfections(efficiency=0, dark_rate=3))
        assert (abs(machine.jumps[0, :, :, 0]) ** 2).sum(axis=1) @ machine.shares == pytest.approx([1.5, 1.5])


def test_monitors_come_back_bit_for_bit():
    general = random_monitor(1, 3, 2, durations=(0.1, 0))
    branching = ts.Scheme.from_states(ts.Qubit(0 * SX, [SIGMA, SIGMA.T / 2]), ["ground", "excited"])
    for watching in (general, branching):
        efficiency = np.linspace(0.5, 1, watching.detectors.max())
        original = spec(watching, Imperfections(efficiency, delay=0.1, dead_time=1 / 3))
        text = json.dumps(original.to_dict(), allow_nan=False)
        for again in (Spec.from_dict(json.loads(text)), pickle.loads(pickle.dumps(original))):
            assert json.dumps(again.to_dict()) == text
            assert type(again.monitor) is type(watching)
            assert np.array_equal(again.monitor.jump_operators, watching.jump_operators)
            assert difference(original, again) is None


@pytest.mark.parametrize(
    "change",
    [
        {"mu": [1, 0]},
        {"mixing": [[0.6], [0.8]]},
        {"on_click": [0, 1]},
        {"drive": SX},
        {"kick": [None, SX]},
        {"duration": 1.001},
        {"duration": None},
        {"on_timeout": 0},
        {"timeout_kick": SX},
    ],
)
def test_a_run_of_another_monitor_is_another_experiment(change):
    first = Stage(mixing=HALVES, duration=1)
    one, other = spec(monitor(first, Stage())), spec(monitor(replace(first, **change), Stage()))
    name = next(iter(change)).replace("mu", "scheme")
    assert difference(one, other) == difference(other, one) == f"a different {name}"


@pytest.mark.parametrize(
    "change", [{"delay": 0.1}, {"dead_time": 0.1}, {"efficiency": [0.9, 0.8]}, {"dark_rate": [0.1, 0.1]}]
)
def test_a_run_on_another_apparatus_is_another_experiment(change):
    watching, apparatus = monitor(Stage(mixing=HALVES)), Imperfections(0.9, 0.1)
    assert next(iter(change)) in difference(
        spec(watching, apparatus), spec(watching, replace(apparatus, **change))
    )


def events(watching, imperfections, end, timed=False, initial="excited"):
    system = watching.system
    machine = build_machine(watching, imperfections)
    return expected_events(machine, as_initial(initial, system), 0, end, timed, system.frame_advice)


def test_expected_events():
    assert events(scheme("half"), Imperfections(1e-5), 20) == pytest.approx(2e6, rel=1e-3)
    photons = 1000 * (0.25 + 1 / 102) + 1  # of the oscillator, of the steady state and of the start
    assert events(scheme("half"), Imperfections(1e-12), 1000, timed=True) == pytest.approx(photons, rel=1e-3)
    assert events(monitor(Stage(duration=0.5), system=UNDRIVEN), None, 1) == pytest.approx(
        1 / -np.expm1(-0.5)
    )


OPTICAL = ts.Monitor(ts.Qubit([[0, 0.5], [0.5, 2.4e8]], SIGMA))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((scheme("half"), Imperfections(1e-12), 20), "Only one in 1e.12 is a detected click"),
        ((OPTICAL, None, 2), "laboratory frame"),
        ((OPTICAL, None, 1e9, True), "laboratory frame"),
        ((monitor(Stage(duration=1e-9)), None, 1, True), "longer timers"),
        ((monitor(Stage(duration=1), Stage(duration=2), system=UNDRIVEN), None, 2), "only 0 of"),
        ((monitor(Stage(duration=1), system=UNDRIVEN), None, 1, False, [0.8, 0.6]), "only 0.36 of"),
    ],
)
def test_a_refusal_names_its_cause(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        events(*arguments)


@pytest.mark.parametrize("efficiency", [1, 0.5])
@pytest.mark.parametrize("drive", [1e-3, 30])
def test_the_dark_state_of_a_lambda_atom_in_any_basis(drive, efficiency):
    turn, level = unitary_group.rvs(3, random_state=1), np.eye(3)
    coupling = drive * np.outer(level[2], 0.6 * level[0] + 0.8 * level[1])
    H, c = (turn @ x @ turn.conj().T for x in (coupling + coupling.T, np.outer(level[0], level[2])))
    watching = ts.Monitor(ts.System(H, c))
    assert np.count_nonzero(build_machine(watching).decay_rates == 0) == 1
    # Level 0 is bright with probability 0.36, and each jump returns to it.
    chance = 0.36 * efficiency / (1 - 0.36 * (1 - efficiency))
    with pytest.raises(ts.InputError, match=f"only {chance:.6g} of"):
        events(watching, Imperfections(efficiency), 1, initial=turn[:, 0])


def test_the_events_of_64_levels_are_estimated():
    a = np.diag(np.sqrt(np.arange(1, 64)), 1)
    assert events(ts.Monitor(ts.System(a + a.T, [a, a.T / 2])), Imperfections(0.5), 10) == pytest.approx(20)
    for clicks in (10, 100):  # fewer and more than there are levels
        with pytest.raises(ts.InputError, match=r"dark state.*Use the time clock"):
            events(ts.Monitor(ts.System(a.T @ a, a)), None, clicks)


def test_a_dark_subspace_that_is_never_reached_is_no_obstacle():
    collective = np.kron(SIGMA, np.eye(2)) + np.kron(np.eye(2), SIGMA)
    pair = ts.Monitor(ts.System(collective + collective.T, collective))
    assert events(pair, Imperfections(0.5), 10, initial="ground") == pytest.approx(20)


def test_jump_operators_are_kicked_after_the_mixing_and_the_oscillator():
    kick = unitary_group.rvs(2, random_state=1)
    (found,) = monitor(Stage([0.5, 2j], [0.6, 0.8j], kick=[None, kick])).jump_operators
    np.testing.assert_allclose(found, [0.6 * SIGMA + 0.5 * np.eye(2), kick @ (0.8j * SIGMA + 2j * np.eye(2))])


def test_dark_counts_come_only_from_detectors_that_are_there_and_live():
    watching = monitor(Stage(), Stage(mixing=HALVES))
    machine = build_machine(watching, Imperfections(efficiency=0, dark_rate=[1, 2], dead_time=0.1))
    counts = (abs(machine.jumps[..., 0]) ** 2).sum(axis=2) @ machine.shares
    np.testing.assert_allclose(counts, [[1, 0], [1, 2], [0, 0], [0, 0]])
