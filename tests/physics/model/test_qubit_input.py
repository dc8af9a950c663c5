"""Models, states and monitors: what is accepted, what is refused, and what survives a file."""

import json
import pickle

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from strategies import qubits, random_qubit, random_unitary, rotated, thermal

from trajsim.errors import InputError
from trajsim.physics import serial
from trajsim.physics.model.monitor import Monitor
from trajsim.physics.model.qubit import Qubit, resonance_fluorescence
from trajsim.physics.model.states import as_initial
from trajsim.physics.operators import PAULI, SIGMA, bloch_to_ket, density, frame, ket_to_bloch
from trajsim.search.find import find_schemes

ATOM = resonance_fluorescence(0.1)
ZERO = np.zeros((2, 2))


def bloch_of(rho):
    return np.einsum("aij,ji->a", PAULI, rho).real


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=20)
@given(qubits())
def test_bloch_equation_and_steady_state_match_qutip(qubit):
    H, c = qutip.Qobj(qubit.H), [qutip.Qobj(op) for op in qubit.operators]
    rho = qutip.rand_dm(2, seed=1)
    change = qutip.liouvillian(H, c)(rho).full()
    np.testing.assert_allclose(qubit.A @ bloch_of(rho.full()) + qubit.b, bloch_of(change), atol=1e-12)
    steady = qutip.steadystate(H, c)
    np.testing.assert_allclose(qubit.steady_state, steady.full(), atol=1e-10)
    assert qubit.entropy == pytest.approx(qutip.entropy_vn(steady, base=2), abs=1e-8)
    assert np.array_equal(Qubit(H, c).operators, qubit.operators)


def test_resonance_fluorescence_has_the_bloch_equation_of_the_paper():
    qubit = resonance_fluorescence(0.3, gamma=4)
    np.testing.assert_allclose(qubit.A, [[-2, 0, 0], [0, -2, -1.2], [0, 1.2, -4]])
    np.testing.assert_allclose(qubit.b, [0, 0, -4])
    np.testing.assert_allclose(qubit.steady_bloch, np.array([0, 0.6, -1]) / 1.18)


@pytest.mark.parametrize("gamma", [1e-50, 1, 1e50])
def test_entropy_keeps_its_precision_when_nearly_pure(gamma):
    minor = 1e-20
    expected = minor * np.log2(np.e / minor)
    assert resonance_fluorescence(1e-5, gamma).entropy == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Qubit(SIGMA, SIGMA), "Hermitian"),
        (lambda: Qubit(1e-30 * SIGMA, 1e-15 * SIGMA), "Hermitian"),
        (lambda: Qubit(ZERO, [[0, np.nan], [0, 0]]), "c holds NaN"),
        (lambda: Qubit(np.eye(3), SIGMA), "H must be a 2x2"),
        (lambda: Qubit(ZERO, [SIGMA, np.eye(3)]), "c must be"),
        (lambda: Qubit(ZERO, 1), "c must be"),
        (lambda: Qubit(ZERO, [["0", "1"], ["0", "0"]]), "c must be"),
        (lambda: Qubit(ZERO, 1e200 * SIGMA), "unit of time"),
        (lambda: Qubit(ZERO, 1e-200 * SIGMA), "unit of time"),
        (lambda: resonance_fluorescence(True), "epsilon"),
        (lambda: resonance_fluorescence("0.1"), "epsilon"),
        (lambda: resonance_fluorescence(10**400), "epsilon"),
        (lambda: resonance_fluorescence(1e300), "epsilon"),
        (lambda: resonance_fluorescence(0.1, gamma=0), "gamma"),
        (lambda: resonance_fluorescence(0.1, detuning=np.inf), "detuning"),
        (lambda: Monitor(0.1), "qubit must"),
        (lambda: Monitor(ATOM, []), "mu must"),
        (lambda: Monitor(ATOM, 1e200), "mu is"),
        (lambda: Monitor(thermal(), [0.5, -0.5]), "row of 2"),
        (lambda: Monitor(ATOM, [0.5, -0.5], ["ground"]), "one for each stage"),
        (lambda: Monitor(ATOM, 0, [[0, 0, 0.5]]), "pure state"),
    ],
)
def test_bad_models_and_monitors_are_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("turn", [np.eye(2), random_unitary(3)])
@pytest.mark.parametrize(
    ("qubit", "message"),
    [
        (resonance_fluorescence(0), "pure steady state"),
        (Qubit(PAULI[2], PAULI[2]), "no unique steady state"),
        (Qubit(PAULI[0], ZERO), "no unique steady state"),
    ],
)
def test_degenerate_models_can_be_monitored_but_have_no_schemes(qubit, message, turn):
    qubit = rotated(qubit, turn)
    assert Monitor(qubit).generators.shape == (1, 2, 2)
    with pytest.raises(InputError, match=message):
        find_schemes(qubit)


@pytest.mark.parametrize(
    ("value", "bloch"),
    [
        (" Excited", [0, 0, 1]),
        ("ground", [0, 0, -1]),
        ("minus", [-1, 0, 0]),
        ("−Y", [0, -1, 0]),
        ("mixed", [0, 0, 0]),
        ("uniform", [0, 0, 0]),
        ("steady", [0, 0.2 / 1.02, -1 / 1.02]),
        ([1, 1j], [0, -1, 0]),
        ([1e308, 1e308], [1, 0, 0]),
        ([5e-324, -5e-324], [-1, 0, 0]),
        (qutip.basis(2, 1), [0, 0, 1]),
        ([0.3, -0.4, 0.1], [0.3, -0.4, 0.1]),
        ([[0.25, 0.1 + 0.2j], [0.1 - 0.2j, 0.75]], [0.2, 0.4, 0.5]),
        (qutip.fock_dm(2, 0), [0, 0, -1]),
    ],
)
def test_initial_states(value, bloch):
    start = as_initial(value, ATOM)
    np.testing.assert_allclose(bloch_of(density(start.kets, start.weights)), bloch, atol=1e-15)
    assert len(start.kets) == (1 if np.linalg.norm(bloch) == 1 else 2)
    assert start.uniform == (start.label == "random")
    again = serial.initial_from_dict(json.loads(json.dumps(serial.initial_to_dict(start))))
    assert again.kets.tobytes() == start.kets.tobytes()
    assert again.weights.tobytes() == start.weights.tobytes()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("up", "excited, ground"),
        ([0, 0], "zero ket"),
        ([1, np.inf], "NaN or infinity"),
        ([1, 1, 0], "longer than 1"),
        ([0, 1j, 0], "must be real"),
        (np.eye(2), "trace is 2"),
        ([[1.5, 0], [0, -0.5]], "negative eigenvalue"),
        ([[0.5, 0.5], [0, 0.5]], "not Hermitian"),
        (qutip.basis(2, 0).dag(), "bra"),
        (None, "must be a name"),
        (1, "must be a name"),
    ],
)
def test_bad_initial_states_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        as_initial(value, ATOM)


def test_kets_and_bloch_vectors_keep_small_components():
    bloch = np.array([[3e-20, 4e-20, -1], [3e-20, -4e-20, 1], [0.6, 0, 0.8]])
    kets = bloch_to_ket(bloch)
    np.testing.assert_allclose(ket_to_bloch(kets), bloch, rtol=1e-15)
    np.testing.assert_allclose(frame(kets) @ frame(kets).conj().mT, [np.eye(2)] * 3, atol=1e-15)


def test_every_stage_of_a_monitor_unravels_the_same_master_equation():
    qubit = random_qubit(5, channels=2)
    monitor = Monitor(qubit, [[0.3 + 1j, -2], [0, 0.5j]])
    start = as_initial([0.1, 0.5, -0.3], qubit)
    rho = density(start.kets, start.weights)
    for G, J in zip(monitor.generators, monitor.jump_operators, strict=True):
        change = -G @ rho - rho @ G.conj().T + (J @ rho @ J.conj().mT).sum(axis=0)
        np.testing.assert_allclose(bloch_of(change), qubit.A @ bloch_of(rho) + qubit.b, atol=1e-14)


@pytest.mark.parametrize(
    "monitor",
    [
        Monitor(Qubit(ZERO, [])),
        Monitor(ATOM, [0.5, -0.5j], ["+x", [3, 4j]]),
        find_schemes(resonance_fluorescence(-1e-3, 1e9))["nu-"],
        find_schemes(random_qubit(2, channels=3))[0],
        find_schemes(thermal())[1],
    ],
    ids=lambda monitor: monitor.name,
)
def test_json_and_pickle_restore_the_same_bits(monitor):
    text = json.dumps(serial.monitor_to_dict(monitor), allow_nan=False)
    for again in (serial.monitor_from_dict(json.loads(text)), pickle.loads(pickle.dumps(monitor))):
        assert type(again) is type(monitor)
        assert json.dumps(serial.monitor_to_dict(again)) == text
        assert again.generators.tobytes() == monitor.generators.tobytes()
        assert repr(again) == repr(monitor)
        assert not again.mu.flags.writeable


def test_a_qubit_cannot_be_changed():
    c = SIGMA.copy()
    qubit = Qubit(PAULI[0], c)
    c[0, 1] = 7
    assert qubit.c[0, 1] == 1
    with pytest.raises(AttributeError, match="cannot be changed"):
        qubit.H = ZERO
    with pytest.raises(ValueError, match="read-only"):
        qubit.A[0, 0] = 1
