"""A scheme's figures, against reference values and against plain formulas in the lab basis."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov
from strategies import qubits, random_unitary, rotated, thermal

from trajsim.errors import InputError
from trajsim.physics.model.qubit import resonance_fluorescence
from trajsim.physics.model.states import as_initial
from trajsim.physics.operators import density
from trajsim.physics.schemes.scheme import Scheme
from trajsim.search.find import find_schemes

# mu_0, entropy, C, R, R1, mean_rate, typical_rate at eps = 0.1.
TWO_STATES = {
    "nu-": (
        0.1021548218j,
        0.00165255885,
        0.00254904992,
        0.000664229222,
        0.0487916901,
        0.0417424305,
        1.02042632,
    ),
    "nu+": (0.4894531565j, 0.885978617, 0.0389150905, 0.357694792, 0.424871333, 0.958257569, 1.03839721),
    "half": (0.5, 1, 0.04, 0.402359478, 0.39708809, 1, 1),
}
# Table I with its three smallest angles corrected: total angle, angles to the steady state, entropy; and C.
THREE_STATES = [
    (235.489, (115.323, 2.42085, 0.0309), 0.020, 0.00187553421),
    *[(221.528, (109.238, 3.5805, 0.0387), 0.023, 0.00201994646)] * 2,
    (189.578, (94.7316, 5.87493, 0.0573), 0.026, 0.00245236709),
    (26.9345, (0.654795, 12.8124, 5.30314), 0.466, 0.00992373336),
    *[(14.2435, (1.6635, 5.45759, 2.77901), 1.171, 0.0135565388)] * 2,
    (13.0614, (3.06505, 1.4863, 3.46569), 1.299, 0.0141443016),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gamma", [1, 1e-9, 1e9, 1e-55, 1e55])
def test_two_state_table(gamma, sign):
    schemes = find_schemes(resonance_fluorescence(0.1 * sign, gamma))
    assert schemes.names == list(TWO_STATES)
    for s, (mu, *figures) in zip(schemes, TWO_STATES.values(), strict=True):
        rates = np.array([s.R, s.R1("excited"), s.mean_rate, s.typical_rate]) / gamma
        np.testing.assert_allclose([s.entropy, s.C, *rates], figures, rtol=1e-8)
        np.testing.assert_allclose(
            s.mu / gamma**0.5, np.array([mu, -mu]) * (sign if mu.imag else 1), rtol=1e-8
        )
    assert [s.stable_stages.tolist() for s in schemes] == [[True, False], [True, True], [True, True]]


def test_table_one():
    schemes = find_schemes(resonance_fluorescence(0.15), 3)
    for scheme, (total, angles, entropy, C) in zip(schemes, THREE_STATES, strict=True):
        assert scheme.total_angle == pytest.approx(total, rel=1e-5)
        assert any(np.allclose(np.roll(scheme.angles, k), angles, rtol=1e-5, atol=1e-4) for k in range(3))
        np.testing.assert_allclose(scheme.entropy, entropy, atol=5e-4)
        np.testing.assert_allclose(scheme.C, C, rtol=1e-8)


@pytest.mark.parametrize("epsilon", [1e-3, 1e-6])
def test_tiny_rates_keep_their_relative_precision(epsilon):
    scheme = find_schemes(resonance_fluorescence(epsilon))["nu-"]
    # |nu-|^2 = (1 - sqrt(1 - 16 eps^2))/8. The rates add up to 1 - 2|nu|^2 and multiply to |nu|^4.
    square = 2 * epsilon**2 / (1 + np.sqrt(1 - 16 * epsilon**2))
    kappa = scheme.click_rates
    np.testing.assert_allclose([kappa.sum(), kappa.prod()], [1 - 2 * square, square**2], rtol=1e-12)
    np.testing.assert_allclose(scheme.mean_rate, 4 * square, rtol=1e-12)


def test_the_exceptional_point_of_nu_plus():
    epsilon = np.sqrt(np.sqrt(5) - 2) / 2
    below, at, above = (find_schemes(resonance_fluorescence(epsilon + d))["nu+"] for d in (-1e-9, 0, 1e-9))
    np.testing.assert_allclose(at.C, 0.02866270387, rtol=1e-9)
    np.testing.assert_allclose(abs(at.overlaps[1]), 1)
    np.testing.assert_allclose(at.R1(), below.R1(), rtol=1e-7)
    assert below.stable_stages[1]
    assert not above.stable_stages[1]
    assert json.loads(json.dumps(at.to_dict(), allow_nan=False))["C"] == at.C


def test_jump_bounds_of_half():
    half = find_schemes(resonance_fluorescence(0.1))["half"]
    np.testing.assert_allclose(half.B, 0.25)
    np.testing.assert_allclose(half.lambda_min, 0.75 - 0.5**0.5)
    np.testing.assert_allclose(half.lambda_max, 0.75 + 0.5**0.5)
    np.testing.assert_allclose(half.eigenvalues.real, [[1 / 8, 5 / 8]] * 2)


def first_cycle(scheme, rho, stage):
    """Its mean duration and the mean state after it."""
    duration = 0
    for k in np.roll(range(scheme.stages), -stage):
        X, J = solve_continuous_lyapunov(scheme.generators[k], rho), scheme.jump_operators[k]
        duration, rho = duration + X.trace().real, (J @ X @ J.conj().mT).sum(axis=0)
    return duration, rho


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40)
@given(qubits(), st.sampled_from([2, 3]))
def test_figures_of_random_qubits(qubit, states):
    for s in find_schemes(qubit, states):
        average = np.einsum("k,ki,kj->ij", s.probabilities, s.states, s.states.conj())
        np.testing.assert_allclose(average, qubit.steady_state, atol=1e-12)
        assert s.entropy >= qubit.entropy
        assert s.probabilities[0] == s.probabilities.max()
        assert 0 < s.C < 1

        start = as_initial([0.3, 0.2, 0.6], qubit)
        first = density(start.kets, start.weights)
        duration, after = first_cycle(s, first, stage=1)
        before, later = (1 - (s.states[1].conj() @ rho @ s.states[1]).real for rho in (first, after))
        np.testing.assert_allclose(later, s.C * before, rtol=1e-6, atol=1e-10)
        np.testing.assert_allclose(s.R1(start, stage=1), -np.log(s.C) / duration, rtol=1e-6)
        np.testing.assert_allclose(s.R1(s.states[0]), s.R, rtol=1e-6)

        loss = 2 * s.eigenvalues[:, 1].real
        system = np.roll(np.diag(loss * s.stage_factors), 1, axis=0) - np.diag(loss)
        np.testing.assert_allclose(s.mean_rate, -np.linalg.eigvals(system).real.max(), rtol=1e-7)
        assert s.typical_rate >= s.mean_rate * (1 - 1e-12)

        basis = np.stack([s.states, s.other_states], axis=-1)
        np.testing.assert_allclose(s.generators @ basis, basis * s.eigenvalues[:, None], atol=1e-11)
        Q = s.Q.reshape(s.jump_operators.shape)
        np.testing.assert_allclose(
            s.jump_operators @ basis[:, None], np.roll(basis, -1, 0)[:, None] @ Q.mT, atol=1e-11
        )
        bounds = np.linalg.eigvalsh(s.jump_operators.conj().mT @ s.jump_operators).reshape(-1, 2).T
        np.testing.assert_allclose([s.lambda_min.ravel(), s.lambda_max.ravel()], bounds, atol=1e-11)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(qubits(), st.sampled_from([2, 3]), st.integers(0, 1000))
def test_results_do_not_depend_on_the_basis(qubit, states, seed):
    unitary = random_unitary(seed)
    for a, b in zip(find_schemes(qubit, states), find_schemes(rotated(qubit, unitary), states), strict=True):
        np.testing.assert_allclose(a.mu, b.mu, rtol=1e-8, atol=1e-10)
        np.testing.assert_allclose(np.abs((b.states.conj() * (a.states @ unitary.T)).sum(axis=1)), 1)
        for name in ("entropy", "C", "R", "mean_rate", "typical_rate", "total_angle"):
            np.testing.assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-8)


def test_direct_detection_of_a_thermal_qubit_never_corrects_a_wrong_guess():
    scheme = find_schemes(thermal())[0]
    assert not scheme.mu.any()
    assert (scheme.C, scheme.R) == (1, 0)
    assert scheme.mean_rate < 1e-15


def test_states_that_are_no_cycle_and_bad_stages_are_refused():
    half = find_schemes(resonance_fluorescence(0.1))["half"]
    with pytest.raises(InputError, match="not held still"):
        Scheme(half.qubit, half.mu * (1 + 1e-6), half.states)
    with pytest.raises(InputError, match="not taken to the next state"):
        Scheme(half.qubit, half.mu, half.other_states)
    with pytest.raises(InputError, match="stage must be a whole number from 0 to 1"):
        half.R1(stage=2)
