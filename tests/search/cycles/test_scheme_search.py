"""The searches lose no cycle and double none: counts, the Groebner route, brute force and families."""

import numpy as np
import pytest
from strategies import random_qubit, random_unitary, rotated, squeezed, thermal

from trajsim.errors import InputError
from trajsim.physics.model.qubit import Qubit, resonance_fluorescence
from trajsim.physics.operators import PAULI
from trajsim.search.budget import Budget
from trajsim.search.cycles import shooting
from trajsim.search.cycles.groebner import QuotientRing
from trajsim.search.cycles.schemes import in_order
from trajsim.search.find import find_schemes

COUNTS = {
    2: {0.1: 3, 0.25: 2, 0.29: 1, 0.25 - 1e-12: 3, 0.25 + 1e-12: 1, 1e-6: 3, 1e6: 1},
    3: {0.01: 8, 0.183: 8, 0.184: 6, 0.247: 6, 0.248: 2, 0.281: 2, 0.282: 0, -0.25: 2, 1e-6: 8, 100: 0},
    4: {0.1: 14, 0.23: 7, 0.29: 2, 0.3: 0, -1e-3: 14},
}


def assert_cycles(schemes):
    """Each satisfies A r + b = kappa (r' - r) to rounding."""
    for s in schemes:
        velocity = s.bloch @ s.qubit.A.T + s.qubit.b
        chords = np.roll(s.bloch, -1, axis=0) - s.bloch
        bound = 1e-14 * (np.abs(s.qubit.A).max() + s.click_rates.max())
        np.testing.assert_allclose(velocity, s.click_rates[:, None] * chords, rtol=0, atol=bound)


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a.bloch, b.bloch, rtol=0, atol=1e-10)
        np.testing.assert_allclose(a.mu, b.mu, rtol=1e-7, atol=1e-10)
        np.testing.assert_allclose(a.C, b.C, rtol=1e-7)


@pytest.mark.parametrize(
    ("states", "epsilon"),
    [pytest.param(K, eps, marks=[pytest.mark.slow] * (K == 4)) for K in COUNTS for eps in COUNTS[K]],
)
def test_counts(states, epsilon):
    schemes = find_schemes(resonance_fluorescence(epsilon), states)
    assert len(schemes) == COUNTS[states][epsilon]
    assert schemes.complete == (states < 4)
    assert not any(scheme.family for scheme in schemes)
    assert_cycles(schemes)


@pytest.mark.slow
def test_five_states_outlast_four():
    entropies = [scheme.entropy for scheme in find_schemes(resonance_fluorescence(0.31), 5)]
    np.testing.assert_allclose(entropies, [0.6177, 0.8703], atol=5e-5)


@pytest.mark.parametrize("gamma", [1, 2, 1e-9])
def test_the_merged_scheme_answers_to_both_names(gamma):
    schemes = find_schemes(resonance_fluorescence(0.25, gamma))
    assert schemes["nu+"] is schemes["nu-"] is schemes[0]
    assert len(find_schemes(rotated(schemes.qubit, random_unitary(1)))) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "qubit",
    [
        *(resonance_fluorescence(epsilon) for epsilon in (-1e-3, 0.1838144, 0.2474956, 0.2817194, 0.2817195)),
        resonance_fluorescence(0.2, gamma=3, detuning=0.03),
        random_qubit(3),
        squeezed(),
    ],
    ids=lambda qubit: qubit.label,
)
def test_the_groebner_route_finds_the_same(qubit):
    for states in (2, 3):
        assert_same(find_schemes(qubit, states), find_schemes(qubit, states, method="groebner"))


def test_the_example_of_appendix_b():
    ring = QuotientRing(2, lambda x, y: [x**2 - y**2 + x * y, x**2 * y + y - 1])
    # The paper's basis is 1, x, y, xy, y^2, y^3. The last row of its m_x is corrected here.
    assert [power[:2] for power in ring.monomials] == [(0, 0), (1, 0), (0, 1), (1, 1), (0, 2), (0, 3)]
    assert ring.multiplication(ring.variables[0]).tolist() == [
        [0, 0, 0, 1, -1, 0],
        [1, 0, 0, 0, 0, 1],
        [0, 0, 0, -1, 1, 1],
        [0, -1, 1, 0, 0, -1],
        [0, 1, 0, 0, 0, -1],
        [0, 0, 0, 0, 1, 0],
    ]
    # The first equation makes x/y a golden ratio g, and then g^2 y^3 + y = 1 has one real root.
    expected = [
        (g * y.real, y.real) for g in np.roots([1, 1, -1]) for y in np.roots([g * g, 0, 1, -1]) if not y.imag
    ]
    np.testing.assert_allclose(
        sorted(np.array(ring.real_solutions(lambda _: ()), dtype=float).tolist()), sorted(expected)
    )


@pytest.mark.slow
@pytest.mark.parametrize("qubit", [resonance_fluorescence(1e-3), random_qubit(3), random_qubit(10, 2)])
def test_shooting_agrees_with_root_isolation(qubit):
    shot = in_order(qubit, shooting.shoot(qubit, 3, Budget()).cycles)[0]
    assert shot
    assert_same(shot, find_schemes(qubit, 3))


def periodic_points_in_the_symmetry_plane(qubit, states):
    """Brute force: where f^K crosses the identity on the circle x = 0, without returning sooner."""
    angles = np.linspace(-np.pi, np.pi, 400_001)
    start = r = np.array([0 * angles, np.sin(angles), np.cos(angles)])
    returned = np.zeros(len(angles) - 1, dtype=bool)
    for _ in range(states):
        u = qubit.A @ r + qubit.b[:, None]
        r = r - 2 * u * (r * u).sum(axis=0) / (u * u).sum(axis=0)
        side, near = start[1] * r[2] - start[2] * r[1], (start * r).sum(axis=0) > 0
        crossing = (side[1:] * side[:-1] < 0) & near[1:] & near[:-1]
        first, returned = crossing & ~returned, returned | crossing
    return start[:, :-1][:, first].T


@pytest.mark.slow
@pytest.mark.parametrize("states", [5, 6])
def test_long_cycles_against_a_dense_scan(states):
    schemes = find_schemes(resonance_fluorescence(0.27), states)
    assert_cycles(schemes)
    assert "indices add up" in schemes.note
    planar = np.array([r for s in schemes if np.abs(s.bloch[:, 0]).max() < 1e-12 for r in s.bloch])
    scanned = periodic_points_in_the_symmetry_plane(schemes.qubit, states)
    assert len(planar) == len(scanned) > 0
    assert np.linalg.norm(scanned[:, None] - planar, axis=2).min(axis=1).max() < 2e-5


@pytest.mark.slow
def test_cycles_that_linger_near_an_eigenstate_of_c_are_found():
    # One of these takes four short jumps in a row, and few random starts lead to it.
    schemes = find_schemes(random_qubit(12), 5)
    assert len(schemes) == 16
    assert "indices add up" in schemes.note


@pytest.mark.slow
def test_the_index_sum_notices_a_missing_cycle(monkeypatch):
    qubit = resonance_fluorescence(0.27)
    chart = shooting.Chart(qubit)
    one = chart.from_bloch(shooting.shoot(qubit, 3, Budget()).cycles[0].bloch)[None]
    monkeypatch.setattr(shooting, "_draw_starts", lambda *_: one)
    assert "do not add up" in shooting.shoot(qubit, 3, Budget()).note


@pytest.mark.slow
def test_a_search_gives_the_same_bits_every_time():
    first, second = (find_schemes(random_qubit(3), 4) for _ in range(2))
    assert len(first)
    assert first.to_dict() == second.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("qubit", "states", "families", "isolated"),
    [
        (thermal(), 2, 1, 1),
        (rotated(thermal(), random_unitary(2)), 2, 1, 1),
        (Qubit(np.zeros((2, 2)), PAULI), 2, 1, 0),
        # Detuning and decay in this ratio turn the state by exactly 120 degrees in a jump.
        (thermal(detuning=0.545 / 3**0.5), 3, 1, 0),
        (squeezed(), 4, 1, 8),
    ],
)
def test_a_continuous_family_is_reported_once(qubit, states, families, isolated):
    schemes = find_schemes(qubit, states)
    assert sorted(scheme.family for scheme in schemes) == [False] * isolated + [True] * families
    assert "continuous family" in repr(schemes)
    assert_cycles(schemes)


def test_picking_a_scheme():
    schemes = find_schemes(resonance_fluorescence(0.1))
    assert schemes["NU-"] is schemes["ν−"] is schemes["nu_minus"] is schemes["0"] is schemes[-3]
    assert schemes["Nu_Plus"] is schemes[np.int64(1)]
    assert "half" in schemes
    assert schemes[0] in schemes
    with pytest.raises(KeyError, match=r"^there is no scheme 'nu-'.*Choose from half"):
        find_schemes(resonance_fluorescence(0.3))["nu-"]
    with pytest.raises(IndexError, match="from 0 to 2"):
        schemes[3]
    with pytest.raises(InputError, match="none exists"):
        find_schemes(resonance_fluorescence(0.3), 3)[0]


@pytest.mark.parametrize(
    ("qubit", "arguments", "message"),
    [
        *((thermal(), (states,), "states must be") for states in (1, 7, 2.5, True, "3", None, np.nan)),
        (thermal(), (2, "newton"), "method must be"),
        (thermal(), (2, "groebner"), "2 channels"),
        (squeezed(), (4, "groebner"), "4 states"),
    ],
)
def test_searches_out_of_reach_are_refused(qubit, arguments, message):
    with pytest.raises(InputError, match=message):
        find_schemes(qubit, *arguments)
