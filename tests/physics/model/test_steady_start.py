"""The start "steady" is that of the whole master equation, and stored runs keep the start that they had."""

import warnings

import numpy as np
import pytest
from reference import SIGMA

import trajsim as ts
from trajsim.physics.model.states import as_initial

ATOM, DEPHASED = ts.Monitor(ts.resonance_fluorescence(1)), ts.Imperfections(dephasing=5)
LEVEL = np.eye(3)
SHELVING = ts.System(np.diag([0.5, 0], 1) + np.diag([0.5, 0], -1), np.outer(LEVEL[0], LEVEL[1]))
SHELF = [0.03**0.5 * np.outer(LEVEL[2], LEVEL[1]), 0.1 * np.outer(LEVEL[0], LEVEL[2])]


@pytest.mark.parametrize(
    ("monitor", "apparatus", "excited"),
    [
        (ts.Monitor(ts.Qubit(np.zeros((2, 2)), SIGMA)), ts.Imperfections(unmonitored=[SIGMA.T]), 1 / 2),
        (ATOM, DEPHASED, 1 / 13),
        (ts.Monitor(ATOM.system, [0.5, -0.5]), ts.Imperfections(0.5, 0.1, 0.2, 0.3), 1 / 3),
        # The ground level holds 1 + 1.03² times as much as the excited one, and the shelf 3 times.
        (ts.Monitor(SHELVING), ts.Imperfections(unmonitored=SHELF), 1 / (5 + 1.03**2)),
    ],
)
def test_the_steady_start_stays_as_it_is(monitor, apparatus, excited):
    job = {"initial": "steady", "imperfections": apparatus}
    run = ts.simulate(monitor, trajectories=100, times=[0, 1, 9], observables="excited", **job)
    np.testing.assert_allclose(run.expect_predicted["excited"], excited, rtol=1e-10)
    assert ts.track(monitor, [], [0], **job).state[0, 1, 1] == pytest.approx(excited, rel=1e-10)


def simulate(initial="steady", **settings):
    job = {"trajectories": 500, "times": [0, 1], "observables": "excited", "seed": 1} | settings
    return ts.simulate(ATOM, initial, imperfections=DEPHASED, **job)


@pytest.mark.slow
def test_a_stored_start_without_the_hidden_channels_is_kept_and_never_mixed(tmp_path):
    without, path = as_initial("steady", ATOM.system), tmp_path / "run.h5"
    simulate(without, out=path)
    for trajectories in 500, 900:
        with pytest.warns(UserWarning, match="keeps that start"):
            run = simulate(out=path, trajectories=trajectories)
        assert run.to_dict() == simulate(without, trajectories=trajectories).to_dict()
    assert ts.merge([path, simulate(without, seed=2)]).expect_predicted["excited"][0] == pytest.approx(1 / 3)
    with pytest.raises(ts.InputError, match="different initial state"):
        ts.merge([path, simulate(seed=2)])
    with pytest.raises(ts.InputError, match="different initial state"):
        simulate("mixed", out=path)
    with warnings.catch_warnings(action="error"):
        simulate(out=path, overwrite=True)
        assert simulate(out=path, trajectories=900).expect_predicted["excited"][0] == pytest.approx(1 / 13)
    with pytest.raises(ts.InputError, match="different initial state"):
        simulate(without, out=path, trajectories=900)
