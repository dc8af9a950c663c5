"""The sums at reporting times, against the kept trajectories, which are evolved by another kernel."""

import numpy as np
import pytest
from random_monitors import random_hermitian, random_matrix
from scipy.linalg import expm

import trajsim as ts
from trajsim.kernels.levels.layout import STEP_NORM
from trajsim.sampling.tables import levels as level_tables

EVEN = np.linspace(0, 3, 31)
GRIDS = {"even": EVEN, "broken": np.r_[EVEN[3:12], 1.25, 1.25, EVEN[15:]], "uneven": EVEN**2 / 3}


def cavity(levels):
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    H = 0.8 * (lower + lower.T) + 0.05 * (lower.T @ lower) ** 2
    return ts.System(H, [lower, 0.3 * lower.T]), {"n": lower.T @ lower, "a": lower}


def assert_sums_match_records(monitor, observables, times, count=53, **settings):
    run = ts.simulate(
        monitor, "random", trajectories=count, times=times, observables=observables, seed=2, **settings
    )
    kets = run.records.state_at(times)
    np.testing.assert_allclose(
        run.mean_state, np.einsum("nti,ntj->tij", kets, kets.conj()) / count, atol=1e-9
    )
    squares = ts.run.data_of(run).tally.probe_squares[:, np.unique(times, return_inverse=True)[1]]
    for (name, operator), summed in zip(observables.items(), squares, strict=False):
        each = np.einsum("nti,ij,ntj->nt", kets.conj(), operator, kets)
        np.testing.assert_allclose(run.expect[name], each.mean(axis=0), atol=1e-8)
        np.testing.assert_allclose(
            summed, (abs(each - operator.trace() / len(operator)) ** 2).sum(axis=0), rtol=1e-8
        )
    clicks = [np.searchsorted(record.time[record.detected], times, "right") for record in run.records]
    np.testing.assert_allclose(run.clicks.value, np.mean(clicks, axis=0), rtol=1e-12)
    if monitor.targets is not None:
        np.testing.assert_allclose(
            run.infidelity, np.exp(run.records.log_infidelity(times)).mean(axis=0), rtol=1e-9
        )


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("targets", [None, ["level 1"]])
@pytest.mark.parametrize("imperfections", [None, ts.Imperfections(0.7), ts.Imperfections(dead_time=0.2)])
def test_carried_kets_are_those_of_the_records(grid, targets, imperfections):
    system, observables = cavity(5)
    observables["dense"] = random_matrix(np.random.default_rng(0), 5, 5)
    assert_sums_match_records(
        ts.Monitor(system, 0, targets), observables, GRIDS[grid], imperfections=imperfections
    )


@pytest.mark.parametrize(("drive", "detuning"), [(0.6, 0), (0, 0.3), (0.6, 0.3), (1e-9, 0)])
def test_the_zeros_of_an_atom_in_a_cavity_are_skipped_and_nothing_else(drive, detuning):
    """Resonance makes half of the propagator zero, and without a drive it conserves the excitations."""
    a, sigma = (
        np.kron(np.diag(np.sqrt(np.arange(1.0, 12)), 1), np.eye(2)),
        np.kron(np.eye(12), np.eye(2, k=1)),
    )
    H = a.T @ sigma + a @ sigma.T + drive * (a + a.T) + detuning * a.T @ a
    monitor = ts.Monitor(ts.System(H, [0.7 * a, 0.3 * sigma]))
    assert_sums_match_records(monitor, {"n": a.T @ a, "sigma": sigma}, EVEN)


@pytest.mark.parametrize("seed", range(3))
def test_the_polynomial_of_a_step_is_the_exponential(seed):
    exponent = random_matrix(np.random.default_rng(seed), 4, 4) if seed else np.diag([1j, -1j, -1, 0])
    exponent = exponent * STEP_NORM / np.linalg.norm(exponent, 2)
    terms = np.array([np.eye(4), *level_tables._series(exponent)])
    for x in np.linspace(0, 1, 41):
        assert abs(np.polynomial.polynomial.polyval(x, terms) - expm(exponent * x)).max() < 1e-13


def test_blocks_of_different_sizes_share_their_memory():
    rng = np.random.default_rng(1)
    monitor = ts.Monitor(ts.System(random_hermitian(rng, 3), random_matrix(rng, 2, 3, 3)))
    assert_sums_match_records(monitor, {"dense": random_hermitian(rng, 3)}, EVEN, count=2048 + 37, keep="all")


def test_sixty_four_levels():
    system, observables = cavity(64)
    assert_sums_match_records(ts.Monitor(system), observables, EVEN / 30, count=20)


def test_six_qubits_give_six_photons_and_no_more():
    lowering = [np.kron(np.kron(np.eye(2**n), [[0, 1], [0, 0]]), np.eye(2 ** (5 - n))) for n in range(6)]
    atoms = ts.Monitor(ts.System(np.zeros((64, 64)), lowering))
    run = ts.simulate(atoms, "level 63", trajectories=100, cycles=6, seed=1)
    assert np.allclose(abs(run.records.column("state")[5::6, 0]), 1)
    with pytest.raises(ts.InputError, match="cannot all happen"):
        ts.simulate(atoms, "level 63", trajectories=100, cycles=7)
