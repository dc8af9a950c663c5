"""The slices of a system that depends on time, against QuTiP's solution of the smooth model."""

import numpy as np
import pytest
from pulsed_models import EXCITED, LOWER, MODELS, SX, gaussian, mesolve, sliced_states
from scipy.linalg import expm

import trajsim as ts
from trajsim.physics.magnus import slice_controls
from trajsim.physics.operators import liouvillian
from trajsim.physics.varying import VaryingWiring
from trajsim.sampling.arguments import make_spec


def machine_of(system, times, accuracy=1e-6):
    return make_spec(ts.Monitor(system), trajectories=1, times=times, accuracy=accuracy).machine()


def error_of_even_slices(name, slices):
    """The largest, over the ends of the steps."""
    H, c, end = MODELS[name]
    model = VaryingWiring(ts.Monitor(ts.System(H, c)).tabulated(end), ts.Imperfections())
    edges, states = np.linspace(0, end, slices // 2 + 1), [np.eye(1, 4, dtype=complex)[0]]
    for controls in slice_controls(model, edges[:-1], edges[1:]).reshape(slices, -1):
        (generator,), (jumps,) = model.operators(controls)
        states.append(expm(liouvillian(generator, jumps) * end / slices) @ states[-1])
    return abs(np.reshape(states[::2], (-1, 2, 2)) - mesolve(H, c, edges)).max()


@pytest.mark.parametrize(
    ("name", "coarse", "fine"), [("gaussian", 2e-6, 7e-9), ("sweep", 2e-3, 2e-6), ("fading", 4e-7, 2e-9)]
)
def test_the_rule_is_of_fourth_order(name, coarse, fine):
    errors = [error_of_even_slices(name, slices) for slices in (64, 256, 512)]
    assert errors[:2] == pytest.approx([coarse, fine], rel=0.35)
    assert 15 < errors[1] / errors[2] < 18


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", [1e-3, 1e-7])
@pytest.mark.parametrize("name", MODELS)
def test_the_accuracy_that_is_stated_is_reached(name, accuracy):
    H, c, end = MODELS[name]
    times = end * np.array([0, 0.31, 0.5, 1])
    machine = machine_of(ts.System(H, c), times, accuracy)
    assert abs(sliced_states(machine, times) - mesolve(H, c, times)).max() < machine.accuracy <= accuracy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "excited"), [("gaussian", 0.628761240), ("sweep", 0.555953048), ("fading", 0.677292335)]
)
def test_reference_values(name, excited):
    H, c, end = MODELS[name]
    run = ts.simulate(
        ts.Monitor(ts.System(H, c)), "ground", trajectories=1, times=[end], observables=["excited"]
    )
    assert run.expect_predicted["excited"] == pytest.approx([excited], abs=1e-9)
    assert sliced_states(machine_of(ts.System(H, c), [end]), [end])[0, 1, 1] == pytest.approx(
        excited, abs=1e-6
    )


@pytest.mark.parametrize("background", [0, 1e-3])
def test_a_narrow_pulse_in_a_long_run_is_not_stepped_over_and_costs_little(background):
    def drive(t):
        return gaussian(t, 777.7, 1e-3, np.pi / 2) + background * t / 1000

    machine = machine_of(ts.System([[SX / 2, drive]], None), times := np.linspace(0, 1000, 11))
    angles = np.pi / 2 * (times > 777.7) + background * times**2 / 2000
    assert sliced_states(machine, times)[:, 1, 1] == pytest.approx(np.sin(angles / 2) ** 2, abs=1e-6)
    assert len(machine.ticks) < 200


def test_a_pulse_without_area_is_not_stepped_over():
    def drive(t):
        return 0.1 + t / 100 + (t - 7.3) * gaussian(t, 7.3, 0.02, 100)

    H, times = [30 * EXCITED, [SX, drive]], np.array([0, 8.0])
    machine = machine_of(ts.System(H, LOWER), times, 1e-4)
    assert abs(sliced_states(machine, times) - mesolve(H, [LOWER], times)).max() < 1e-4


def test_square_pulses_take_one_slice_each_whatever_the_reporting_times():
    machine = machine_of(ts.System([[SX, lambda t: 1.0 * (0.3 <= t < 1)]], LOWER), np.linspace(0, 5, 1001))
    assert (machine.ticks.tolist(), machine.stages, machine.accuracy) == ([0.3, 1, 5], 2, 0)


@pytest.mark.slow
@pytest.mark.parametrize("times", [np.linspace(0, 20, 41), np.array([0, 0.45, 7.77, 8.51, 18.6])])
def test_a_train_reuses_the_slices_of_its_period(times):
    c = [[LOWER, lambda t: 1 + np.sin(np.pi * t) / 2]]
    machine = machine_of(ts.System([EXCITED, [SX / 2, gaussian]], c, period=2), times)
    exact = mesolve([EXCITED, [SX / 2, lambda t: gaussian(t % 2)]], c, times)
    assert abs(sliced_states(machine, times) - exact).max() < machine.accuracy <= 1e-6
    assert machine.stages < len(machine.ticks) / 7
