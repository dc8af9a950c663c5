"""The search for ensembles that are not cycles, checked against the master equation written out here."""

import itertools
import json

import numpy as np
import pytest
from strategies import maser, random_system, thermal

import trajsim as ts
from trajsim.physics.machine import build_machine
from trajsim.search import budget
from trajsim.search.descent import BalancedSystem, descend, normalised, random_ensembles


def transition(to, of, levels=3):
    return np.outer(np.eye(levels)[to], np.eye(levels)[of])


def lindblad(system, rho):
    decay = sum(c.conj().T @ c for c in system.operators) / 2
    jumps = sum(c @ rho @ c.conj().T for c in system.operators)
    return jumps - 1j * (system.H @ rho - rho @ system.H) - decay @ rho - rho @ decay


def assert_realised(schemes, size, apart=1e-2):
    """Each has `size` distinct, visited states, whose jumps make up the master equation to rounding."""
    assert 1 <= len(schemes) <= 5
    assert not schemes.complete
    assert not schemes.timed_out
    assert "not complete" in repr(schemes)
    entropies = [scheme.entropy for scheme in schemes]
    assert entropies == sorted(entropies)
    system = schemes.system
    for scheme in schemes:
        projectors = np.array([np.outer(v, v.conj()) for v in scheme.states])
        assert len(projectors) == size
        assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(projectors, 2)) > apart
        assert scheme.probabilities.min() > 0
        assert scheme.converges
        assert build_machine(scheme).closed
        np.testing.assert_allclose(
            np.tensordot(scheme.probabilities, projectors, 1), system.steady_state, atol=1e-11
        )
        for rho, rates in zip(projectors, scheme.transition_rates, strict=True):
            bound = 1e-12 * np.abs(system.operators).max() ** 2
            np.testing.assert_allclose(
                np.tensordot(rates, projectors - rho, 1), lindblad(system, rho), atol=bound
            )


@pytest.fixture(scope="module")
def maser_schemes():
    return ts.find_schemes(maser(), states=7)


@pytest.mark.slow
def test_the_maser_has_ensembles_of_seven_states(maser_schemes):
    assert_realised(maser_schemes, 7)
    assert maser_schemes.names == [f"e7-{k}" for k in range(5)]
    for scheme in maser_schemes:
        assert scheme.family
        # No detector is spent on a jump that is only a remnant of the descent.
        assert scheme.transition_rates[scheme.transition_rates > 0].min() > 1e-6
    assert json.loads(json.dumps(maser_schemes.to_dict(), allow_nan=False))["cyclic"] is False


@pytest.mark.slow
@pytest.mark.statistical
def test_splitting_verifies_the_convergence_of_the_maser_to_1e_20(maser_schemes):
    scheme = maser_schemes[0]
    cycles = int(np.log(1e-21) / np.log(scheme.C)) + 1
    run = ts.simulate(
        scheme, cycles=cycles, trajectories=2**15, estimator="splitting", seed=1, keep=0, threads=1
    )
    verdict = run.check()
    assert verdict.status == "pass"
    assert verdict.resolved.all()
    assert run.infidelity[-1] < 1e-20
    assert run.relative_stderr[-1] < 0.15
    assert run.predicted[-1] / run.predicted[-8] == pytest.approx(scheme.C, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(gamma):
    system = ts.System(gamma * maser().H, np.sqrt(gamma) * maser().operators)
    assert_realised(ts.find_schemes(system, 7, starts=15), 7)


def test_a_random_qutrit_gives_no_ensemble_of_three_states():
    schemes = ts.find_schemes(random_system(0, 3, 3), states=3)
    assert not schemes
    assert not schemes.complete
    assert "does not show that nothing exists" in repr(schemes)
    with pytest.raises(IndexError, match="Nothing was found"):
        schemes[0]
    assert "at least 3" in ts.find_schemes(random_system(0, 3, 3), states=2).note


@pytest.mark.parametrize(("epsilon", "size"), [(0.2, 3), (0.01, 3), (0.5, 7), (0.2, 8)])
def test_branching_ensembles_of_a_qubit(epsilon, size):
    schemes = ts.find_schemes(qubit=ts.resonance_fluorescence(epsilon), states=size, cyclic=False, starts=20)
    assert_realised(schemes, size, apart=epsilon**2 / 20)
    assert any(np.count_nonzero(scheme.transition_rates) > size for scheme in schemes)


def test_the_lowest_entropy_is_no_higher_than_that_of_the_cycles():
    qubit = ts.resonance_fluorescence(0.2)
    for size in (2, 3):
        general = ts.find_schemes(qubit, size, cyclic=False, starts=5)
        assert general[0].entropy == pytest.approx(ts.find_schemes(qubit, size)[0].entropy, rel=1e-9)


def test_a_ladder_that_hops_is_tracked_by_its_levels():
    hops = [transition(n, n + 1, 5) for n in range(4)] + [transition(n + 1, n, 5) / 2 for n in range(4)]
    schemes = ts.find_schemes(ts.System(np.diag(np.arange(5.0)), hops), 5, starts=3)
    assert_realised(schemes, 5)
    np.testing.assert_allclose(np.abs(schemes[0].states), np.eye(5), atol=1e-12)


def test_a_level_that_empties_is_left_out():
    atom = ts.resonance_fluorescence(0.2)
    system = ts.System(np.pad(atom.H, (0, 1)), [np.pad(atom.c, (0, 1)), transition(1, 2)])
    schemes = ts.find_schemes(system, 3, starts=10)
    assert_realised(schemes, 3, apart=1e-3)
    assert np.abs(schemes[0].states[:, 2]).max() < 1e-12


@pytest.mark.slow
def test_the_same_call_gives_the_same_answer_with_or_without_a_bar(capsys):
    first = ts.find_schemes(maser(), 6, starts=20)
    assert len(first)
    assert not capsys.readouterr().err
    assert ts.find_schemes(maser(), 6, starts=20, progress=True).to_dict() == first.to_dict()
    assert "20/20" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("cyclic", "ticks"), [(False, 12), (True, 1)])
def test_a_search_that_runs_out_of_time_keeps_what_it_found_and_says_so(monkeypatch, cyclic, ticks):
    clock = type("Clock", (), {"monotonic": itertools.count().__next__})
    monkeypatch.setattr(budget, "time", clock)
    schemes = ts.find_schemes(
        ts.resonance_fluorescence(0.2), 4 if cyclic else 7, cyclic=cyclic, timeout=ticks
    )
    assert schemes.timed_out
    assert len(schemes)
    assert f"time limit of {ticks} s" in repr(schemes)


def test_the_normal_equations_agree_with_finite_differences():
    model = BalancedSystem(maser())
    starts = random_ensembles(20, 6, 3, np.random.default_rng(1))
    move = 1e-6 * np.random.default_rng(2).normal(size=24)

    def moved(fit, directions, sign):
        return model.fit(normalised(fit.kets + sign * (move.reshape(6, 1, 4) @ directions)[:, :, 0]))

    fit = model.fit(starts[:1])
    directions, _, gradient = model.linearise(fit)
    slope = (moved(fit, directions, 1).error ** 2 - moved(fit, directions, -1).error ** 2) / 4
    np.testing.assert_allclose(gradient @ move, slope, rtol=1e-6)

    # At a solution, J^T J gives the square of what the same jumps leave unexplained after a move.
    fit = descend(model, starts, budget.Budget()).take([0])
    directions, curvature, _ = model.linearise(fit)
    kets, rates, residuals = (part[0] for part in moved(fit, directions, 1))
    projectors = np.array([(p.real + p.imag).ravel() for p in kets[:, :, None] * kets[:, None].conj()])
    motions = zip(fit.rates[0] != 0, residuals + rates @ projectors, strict=True)
    left = sum(np.linalg.lstsq(projectors[used].T, motion)[1].sum() for used, motion in motions)
    np.testing.assert_allclose(move @ curvature[0] @ move, left, rtol=1e-4)


def test_the_table_says_which_cycles_never_converge():
    schemes = ts.find_schemes(thermal())
    assert not schemes[0].converges
    assert "never converges: k2-0" in repr(schemes)
    assert "The states of k2-0 have another monitor that does converge" in repr(schemes)
    assert "never converges" in schemes.to_dict()["convergence_notes"][0]
    assert ts.find_schemes(thermal(), cyclic=False)[0].converges
    assert "converge" not in repr(ts.find_schemes(ts.resonance_fluorescence(0.1)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cyclic": True}, "for qubits only"),
        ({"cyclic": "no"}, "cyclic"),
        ({"method": "groebner"}, "only the cycles of a qubit"),
        ({"states": 65}, "from 2 to 64"),
        ({"starts": 0}, "starts must be"),
        ({"timeout": 0}, "timeout must be"),
        ({"timeout": np.nan}, "timeout must be"),
        ({"qubit": thermal()}, "Give only one"),
        ({"system": thermal(), "starts": 10}, "starts is for cyclic=False"),
        ({"system": None}, "system must come from"),
        ({"system": ts.System(np.zeros((3, 3)), [transition(0, 1), transition(0, 2)])}, "pure steady state"),
        ({"system": ts.System(np.zeros((3, 3)), transition(0, 1))}, "no unique steady state"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ts.InputError, match=message):
        ts.find_schemes(**{"system": maser(), "states": 7} | arguments)
