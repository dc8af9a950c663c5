"""`track` for systems that depend on time, against a slow integration from click to click."""

import numpy as np
import pytest
from pulsed_models import EXCITED, LOWER, SX, gaussian, integrate

import trajsim as ts

CLICKS = np.array([0.43, 0.58, 1.9, 2.0, 14.55])


def filtered(system, mu, efficiency, dead_time, clicks, end):
    """The state and the log-likelihood, for one detector whose oscillator changes sign at each click."""

    def derivative(t, rho, mu, seen):
        now = system.at(t)
        G, J = (
            1j * now.H + now.c.conj().T @ now.c / 2 + mu * now.c + mu**2 / 2 * np.eye(2),
            now.c + mu * np.eye(2),
        )
        return (1 - seen) * J @ rho @ J.conj().T - G @ rho - rho @ G.conj().T

    rho, now, wakes = np.diag([1.0, 0]), 0.0, 0.0
    for time in [*clicks, end]:
        rho = integrate(lambda t, y, mu=mu: derivative(t, y, mu, 0), rho, now, min(wakes, time))
        rho = integrate(lambda t, y, mu=mu: derivative(t, y, mu, efficiency), rho, min(wakes, time), time)
        if time < end:
            J = system.at(time).c + mu * np.eye(2)
            rho, mu, now, wakes = efficiency * J @ rho @ J.conj().T, -mu, time, time + dead_time
    return rho / rho.trace(), np.log(rho.trace().real)


@pytest.mark.slow
@pytest.mark.parametrize("period", [None, 2.0])
@pytest.mark.parametrize(("mu", "efficiency", "dead_time"), [(0.3, 1, 0), (0, 0.6, 0), (0.3, 0.6, 0.08)])
def test_against_integration(period, mu, efficiency, dead_time):
    H = [EXCITED / 2 + SX / 4, [SX / 2, gaussian]]
    system = ts.System(H, [LOWER, lambda t: 0.7 + 0.2 * np.sin(np.pi * t)], period)
    flaws = ts.Imperfections(efficiency=efficiency, dead_time=dead_time)
    found = ts.track(ts.Monitor(system, [mu, -mu]), CLICKS, [0.5, 14.6], "ground", flaws)
    for point, time in enumerate(found.times):
        state, log_likelihood = filtered(system, mu, efficiency, dead_time, CLICKS[time > CLICKS], time)
        assert found.state[point] == pytest.approx(state, abs=1e-6)
        assert found.log_likelihood[point] == pytest.approx(log_likelihood, abs=1e-5)
    assert found.stage.tolist() == [1, 1]


def test_dead_times_of_single_detectors_and_long_waits():
    stage, clicks = ts.Stage(mixing=[0.6, 0.8], mu=0.5), [1, 1.1, 4000]
    systems = ts.System([[SX, lambda t: 0.4]], LOWER), ts.System(0.4 * SX, LOWER)
    flaws = ts.Imperfections(efficiency=0.9, dead_time=[0.5, 0.2])
    ours, constant = (
        ts.track(ts.Monitor.from_stages(s, [stage]), clicks, None, "mixed", flaws, [0, 1, 0]) for s in systems
    )
    assert ours.state == pytest.approx(constant.state, abs=1e-9)
    assert ours.log_likelihood == pytest.approx(constant.log_likelihood, rel=1e-9)


def test_eighty_million_pulses():
    """Each pulse goes unseen with the probability that its photon numbers give."""
    source, seen = ts.Monitor(ts.System([[SX / 2, gaussian]], LOWER, period=30)), 4e-4
    found = ts.track(source, [], [30 * 8e7], "ground", ts.Imperfections(efficiency=seen))
    numbers = np.array([0.00254828, 0.96466417, 0.03260002, 0.00018716])
    unseen = numbers @ (1 - seen) ** np.arange(4) / numbers.sum()
    assert found.log_likelihood[0] == pytest.approx(8e7 * np.log(unseen), rel=1e-5)


def test_a_click_before_the_pulse_is_impossible():
    source = ts.Monitor(ts.System([[SX, lambda t: 1.0 * (t > 2)]], LOWER))
    with pytest.raises(ts.InputError, match=r"click_times\[0\] = 1 is impossible"):
        ts.track(source, [1, 3], initial="ground")


def test_a_dead_time_far_shorter_than_the_record_still_follows_its_click():
    systems = ts.System([[SX, lambda t: 0.4]], LOWER, period=2), ts.System(0.4 * SX, LOWER)
    flaws = ts.Imperfections(efficiency=0.5, dead_time=1e-3)
    ours, constant = (ts.track(ts.Monitor(s), [2.4e9], [2.4e9 + 1], "ground", flaws) for s in systems)
    assert ours.state == pytest.approx(constant.state, abs=1e-6)
    assert ours.log_likelihood == pytest.approx(constant.log_likelihood, rel=1e-9)
