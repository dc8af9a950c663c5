"""Passing over quiet copies gives the populations that solving all their waits gives."""

import numpy as np
import pytest
from pulsed_models import gaussian
from reference import SIGMA, SX, scheme

import trajsim as ts
from trajsim.physics.machine import Machine
from trajsim.sampling import launch

LOWER = np.diag([1, 1.4], 1)
LADDER = ts.System(LOWER + LOWER.T, [LOWER, LOWER.T / 3])
MONITORS = {
    "closed": lambda: scheme("nu-"),
    "levels": lambda: ts.Monitor(LADDER, [[0.5, 0], [-0.5, 0]], ["level 0"] * 2),
    "pulsed": lambda: ts.Monitor(ts.System([[SX / 2, gaussian]], SIGMA), [0.3, -0.3], ["ground"] * 2),
}
FLAWS = ts.Imperfections(efficiency=0.8, dark_rate=0.01, delay=0.2, dead_time=0.3)


def infidelity(monitor, imperfections, sifted, monkeypatch):
    monkeypatch.setattr(launch, "_SIFTED_STAGES", np.inf if sifted else -1)
    settings = {"times": [0, 0.1, 0.5, 0.6, 3], "imperfections": imperfections, "keep": 0, "seed": 1}
    return ts.simulate(monitor, "mixed", trajectories=1500, estimator="splitting", **settings).infidelity


@pytest.mark.parametrize("imperfections", [None, FLAWS], ids=["ideal", "flawed"])
@pytest.mark.parametrize("name", ["closed", "levels", pytest.param("pulsed", marks=pytest.mark.slow)])
def test_the_means_are_the_same(name, imperfections, monkeypatch):
    solved, sifted = (infidelity(MONITORS[name](), imperfections, on, monkeypatch) for on in (False, True))
    np.testing.assert_allclose(sifted, solved, rtol=1e-11)


def test_but_not_if_the_highest_hazard_is_understated(monkeypatch):
    monkeypatch.setattr(Machine, "most_hazards", property(lambda machine: machine.decay_rates.min(axis=1)))
    solved, sifted = (infidelity(scheme("half"), None, on, monkeypatch) for on in (False, True))
    assert abs(sifted / solved - 1).max() > 1e-3
