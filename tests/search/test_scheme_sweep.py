"""Sweeps keep each branch's identity, and locate its fold."""

import json

import numpy as np
import pytest

from trajsim.errors import InputError
from trajsim.physics.model.qubit import resonance_fluorescence
from trajsim.search.find import find_schemes
from trajsim.search.sweep import join_branches, sweep_schemes


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [pytest.param([0.3, 1e-5, 0.1, 1e6], marks=pytest.mark.slow), [0.2, 0.25, 0.3], [-0.3, -0.1]]
)
def test_two_state_branches(grid):
    sweep = sweep_schemes(grid, gamma=2)
    assert [branch.name for branch in sweep] == ["nu-", "nu+", "half"]
    np.testing.assert_allclose(sweep.folds, [0.25 * np.sign(grid[0])], rtol=1e-10)
    assert sweep["half"].epsilon.tolist() == sorted(grid)
    for name, sign in (("nu+", 1), ("nu-", -1)):
        epsilon, mu = sweep[name].curve("mu")
        root = np.sqrt(np.abs(1 - 16 * epsilon**2))
        np.testing.assert_allclose(np.abs(mu[:, 0]), np.sqrt(2 * (1 + sign * root) / 8), rtol=1e-6)
        assert np.abs(epsilon).max() == pytest.approx(0.25)
    assert len(json.loads(json.dumps(sweep.to_dict(), allow_nan=False))["branches"]) == 3


@pytest.mark.slow
def test_three_state_branches_cross_and_end_in_pairs():
    sweep = sweep_schemes([0.01, 0.15, 0.3], states=3)
    folds = [branch.folds.item() for branch in sweep]
    assert [np.isclose(folds, fold).sum() for fold in sweep.folds] == [2, 4, 2]
    for fold, counts in zip(sweep.folds, [(8, 6), (6, 2), (2, 0)], strict=True):
        assert (
            tuple(len(find_schemes(resonance_fluorescence(fold + d), 3)) for d in (-1e-10, 1e-10)) == counts
        )
    # The order of the entropies changes on the way, while a branch in the plane x = 0 stays in it.
    assert [branch.schemes[1].name for branch in sweep] != [branch.name for branch in sweep]
    for branch in sweep:
        sides = np.sign(branch.curve("bloch")[1][:, :, 0].sum(axis=1).round(9))
        assert len(set(sides)) == 1


@pytest.mark.slow
def test_a_mirror_pair_splits_off_a_symmetric_cycle():
    sweep = sweep_schemes([0.23, 0.249], states=4)
    assert sum(0.23 in branch.epsilon for branch in sweep) == 7
    born = [branch for branch in sweep if len(branch.ends)]
    assert len(born) == 2
    for branch in born:
        # It begins as its own mirror image, two stages on.
        at_fold, later = (s.bloch[:, 0] + np.roll(s.bloch[:, 0], 2) for s in (*branch.ends, *branch.schemes))
        assert np.abs(at_fold).max() < 1e-4 < 1e-2 < np.abs(later).max()


@pytest.mark.slow
def test_a_branch_may_begin_within_the_grid():
    sweep = sweep_schemes([0.1, 0.24], detuning=0.05)
    assert len(sweep) == 3
    (fold,) = sweep.folds
    assert [len(find_schemes(resonance_fluorescence(fold + d, 1, 0.05))) for d in (-1e-10, 1e-10)] == [1, 3]


@pytest.mark.parametrize("grid", [[], [0, 0.1], [-0.1, 0.1], [0.1j], [[0.1]], [np.nan], [1e-6], "0.1"])
def test_bad_grids_are_refused(grid):
    with pytest.raises(InputError, match="epsilon"):
        sweep_schemes(grid)


@pytest.mark.parametrize("grid", [np.linspace(0.01, 0.2, 2002), range(1, 10**12)])
def test_too_long_a_grid_is_refused_at_once(grid):
    with pytest.raises(InputError, match="at most 2,001"):
        sweep_schemes(grid)


def test_a_sweep_shows_progress_when_asked(capsys):
    sweep_schemes([0.1, 0.11])
    assert not capsys.readouterr().err
    sweep_schemes([0.1, 0.11], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.slow
def test_searches_are_joined_without_searching_again(monkeypatch):
    grid = [0.1, 0.15]
    searches = [find_schemes(resonance_fluorescence(epsilon), 3) for epsilon in grid]
    expected = sweep_schemes(grid, 3)
    monkeypatch.delattr("trajsim.search.sweep.find_schemes")
    assert join_branches(searches).to_dict() == expected.to_dict()
