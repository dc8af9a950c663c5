"""Trajectory by trajectory, against `expm` and `brentq` fed the same random numbers."""

import math

import comparison
import numpy as np
import pytest
import reference
from comparison import TOLERANCE
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import NAMES, scheme

import trajsim as ts
from trajsim.physics.machine import build_machine

EPSILON_0 = math.sqrt(math.sqrt(5) - 2) / 2
KET = np.array([0.6, 0.8j * np.exp(0.3j)])


def compare(monitor, cycles=3, **settings):
    comparison.compare(monitor, KET, cycles=cycles, **settings)


@pytest.mark.parametrize("stage", [0, 1])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("epsilon", "gamma"), [(0.1, 1), (0.25, 1), (-0.2, 1), (0.1, 1e9), (0.1, 1e-9)])
def test_the_three_schemes(name, stage, epsilon, gamma):
    compare(scheme(name, epsilon, gamma), stage=stage)


@pytest.mark.parametrize("stage", [0, 1])
@pytest.mark.parametrize("offset", [0, 1e-15, -1e-12, 1e-9, -1e-6, 1e-3])
def test_at_and_beside_the_exceptional_point(offset, stage):
    compare(scheme("nu+", EPSILON_0 + offset), stage=stage)


@pytest.mark.parametrize("stage", [0, 1])
@pytest.mark.parametrize(("name", "epsilon"), [("half", 100), ("half", 1e-3), ("nu+", 1e-3)])
def test_strong_and_weak_driving(name, epsilon, stage):
    """A wait of hundreds of Rabi periods magnifies the rounding of `expm` to 1e-9 by the next event."""
    compare(scheme(name, epsilon), stage=stage, exp=reference.precise_expm)


@pytest.mark.slow
@pytest.mark.parametrize("stage", [0, 1])
@pytest.mark.parametrize(("name", "epsilon"), [("nu-", 1e-3), ("nu-", 0.1), ("half", 0.1), ("nu+", 0.1)])
def test_small_rates_and_infidelities_in_the_stage_frames(name, epsilon, stage):
    """A click rate of 1e-12 and an infidelity of 1e-40 are lost to rounding in the laboratory basis."""
    monitor = scheme(name, epsilon)
    machine = build_machine(monitor, ts.Imperfections())
    ket = machine.frames[stage].conj().T @ KET
    run = ts.simulate(monitor, KET, stage=stage, trajectories=4, cycles=12, seed=2)
    assert len(run.records) == 4
    k = (stage + np.arange(24)) % 2
    for index, kept in enumerate(run.records):
        waits, states = np.empty(24), np.empty((24, 2), complex)
        for n in range(24):
            eta = reference.paired_eta(2, index, n + 1)
            waits[n], before = reference.wait_for(machine.generators[k[n]], states[n - 1] if n else ket, eta)
            states[n] = reference.unit(machine.jumps[k[n], 0] @ before)
        np.testing.assert_allclose(kept.wait, waits, rtol=TOLERANCE)
        np.testing.assert_allclose(kept.infidelity_after, abs(states[:, 1]) ** 2, rtol=TOLERANCE, atol=1e-90)

        # Beyond the range of a float: y only decays and is rescaled, by factors that the reference knows.
        kets = np.vstack([ket, states[:-1]])
        images = [
            j[0] @ reference.expm(-g * t) @ v
            for g, j, t, v in zip(machine.generators[k], machine.jumps[k], waits, kets, strict=True)
        ]
        gains = 2 * np.log(abs(machine.jumps[k, 0, 1, 1]) / np.linalg.norm(images, axis=1))
        logs = 2 * np.log(abs(ket[1])) + np.cumsum(gains - machine.decay_rates[k, 1] * waits)
        np.testing.assert_allclose(kept.log_infidelity_after, logs, rtol=TOLERANCE, atol=TOLERANCE)


@pytest.mark.parametrize("index", range(8))
def test_three_states(index):
    compare(scheme(index, 0.15, states=3), stage=index % 3, trajectories=3, cycles=2)


@pytest.mark.parametrize("epsilon", [0.1, 0.5, 0.5 + 1e-9, 3, 100])
def test_direct_detection(epsilon):
    compare(ts.Monitor(ts.resonance_fluorescence(epsilon)), trajectories=20)


@pytest.mark.parametrize("name", NAMES)
def test_every_imperfection_at_once(name):
    imperfections = ts.Imperfections(0.8, 0.02, 0.05, -0.1, 0.03, unmonitored=[0.1 * reference.SIGMA.T])
    compare(scheme(name, 0.2), imperfections=imperfections, cycles=2)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40)
@given(seed=st.integers(0, 2**64 - 1), channels=st.integers(1, 3))
def test_random_qubits(seed, channels):
    rng = np.random.default_rng(seed)
    h, *operators = rng.normal(size=(channels + 1, 2, 2)) + 1j * rng.normal(size=(channels + 1, 2, 2))
    schemes = ts.find_schemes(ts.Qubit((h + h.conj().T) * 10 ** rng.uniform(-2, 0.5), operators))
    compare(schemes[seed % len(schemes)], stage=seed % 2, trajectories=2, seed=seed)
