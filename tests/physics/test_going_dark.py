"""Whether all clicks can happen, beyond the levels for which the map from click to click is formed."""

from functools import reduce

import numpy as np
import pytest
from reference import SIGMA
from scipy.stats import binom, unitary_group

import trajsim as ts
from trajsim.physics import sizing
from trajsim.physics.machine import build_machine
from trajsim.physics.model.states import as_initial


def events(monitor, initial, clicks, imperfections=None):
    machine, start = build_machine(monitor, imperfections), as_initial(initial, monitor.system)
    return sizing.expected_events(machine, start, 0, clicks, timed=False)


def lowering(count):
    return [reduce(np.kron, [SIGMA if m == n else np.eye(2) for m in range(count)]) for n in range(count)]


def test_a_cavity_that_empties_gives_as_many_clicks_as_the_binomial_law_makes_certain():
    a = np.diag(np.sqrt(np.arange(1, 40)), 1)
    cavity, lossy = ts.Monitor(ts.System(a.T @ a.T @ a @ a, a)), ts.Imperfections(0.9)
    assert binom.cdf(13, 39, 0.9) < 1e-15 < 1e-10 < binom.cdf(19, 39, 0.9)
    assert events(cavity, "level 39", 14, lossy) == pytest.approx(14 / 0.9, rel=1e-10)
    with pytest.raises(ts.InputError, match="cannot all happen"):
        events(cavity, "level 39", 20, lossy)


@pytest.mark.parametrize("imperfections", [None, ts.Imperfections(0.5, dead_time=0.1)])
def test_six_atoms_that_are_driven_together_never_reach_their_singlets(imperfections):
    together = sum(lowering(6))
    atoms = ts.Monitor(ts.System(together + together.T, together))
    assert 1000 <= events(atoms, "level 0", 1000, imperfections) <= 4000
    with pytest.raises(ts.InputError, match="dark state"):
        events(atoms, "level 7", 1000, imperfections)  # three are excited, which is partly a singlet


@pytest.mark.parametrize("seed", range(12))
def test_small_systems_get_the_answer_of_the_click_map(seed, monkeypatch):
    rng, turn = np.random.default_rng(seed), unitary_group.rvs(8, random_state=seed)
    atoms = [turn @ each @ turn.conj().T for each in lowering(3)]
    hopping = rng.normal() * atoms[0].conj().T @ atoms[1] + rng.normal() * atoms[1].conj().T @ atoms[2]
    system = ts.System(hopping + hopping.conj().T, [atoms[0] + rng.normal() * atoms[1], atoms[2]])
    stages = [ts.Stage(on_click=[1, 0]), ts.Stage(mixing=unitary_group.rvs(2, random_state=rng), on_click=0)]
    monitor, dephased = ts.Monitor.from_stages(system, stages), [atoms[1].conj().T @ atoms[1]]
    imperfections = ts.Imperfections([1, 1 - 1e-5][seed % 2], unmonitored=dephased[: seed % 3])

    def answer(clicks):
        try:
            return events(monitor, turn[:, 7], clicks, imperfections)
        except ts.InputError as error:
            assert "cannot all happen" in str(error)
            return np.inf

    by_map = [answer(clicks) for clicks in range(1, 5)]
    monkeypatch.setattr(sizing, "_COUNTED_LEVELS", 0)
    monkeypatch.setattr(sizing, "ClickMap", None)
    assert by_map[0] < by_map[-1] == np.inf
    assert [answer(clicks) for clicks in range(1, 5)] == pytest.approx(by_map, rel=1e-9)
