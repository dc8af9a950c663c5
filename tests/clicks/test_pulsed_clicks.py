"""The statistics of the clicks of systems that depend on time."""

import numpy as np
import pytest
from pulsed_models import LOWER, SX, gaussian

import trajsim as ts


def clicks_of(system, end, trajectories, initial="ground", **settings):
    settings = {"times": [end], "keep": "all", "seed": 1, "accuracy": 1e-4} | settings
    return ts.simulate(ts.Monitor(system), initial, trajectories=trajectories, **settings).records.clicks()


@pytest.mark.slow
@pytest.mark.statistical
def test_the_photon_numbers_of_a_pi_pulse():
    counts = clicks_of(ts.System([[SX / 2, gaussian]], LOWER), 30, 20_000).counts()
    assert counts.distribution.predicted[:3] == pytest.approx([0.00254828, 0.96466417, 0.03260002], abs=1e-8)
    mean, variance = counts.mean.predicted, counts.variance.predicted
    assert (variance + mean**2 - mean) / mean**2 == pytest.approx(0.0624682, abs=1e-7)
    assert counts.distribution.status == counts.summary.status == "pass"


@pytest.mark.slow
@pytest.mark.statistical
def test_the_peaks_of_g2():
    train, edges = ts.System([[SX / 2, gaussian]], LOWER, period=30), [-15, 15, 45]
    clicks = clicks_of(train, 1500, 200)
    assert clicks.g2(edges).predicted == pytest.approx([0.0624682, 1], rel=3e-3)
    fine = np.linspace(-2, 34, 19)
    for found in (clicks.g2(fine), clicks.waits(fine[1:]), clicks.split(30).counts().summary):
        assert found.status == "pass"
    assert clicks.split(15).counts().mean.predicted == pytest.approx(1.0304272 / 2, rel=1e-5)


@pytest.mark.parametrize("period", [None, 1.7])
def test_a_constant_coefficient_gives_the_steady_values(period):
    steady = ts.resonance_fluorescence(2).steady_state
    clicks, edges = (
        clicks_of(ts.System([[SX, lambda t: 1]], LOWER, period), 10, 10, steady),
        [0, 0.5, 1, 2, 4],
    )
    assert clicks.g2(edges).predicted == pytest.approx(
        [0.14894806, 0.73086499, 1.23846712, 0.98408006], abs=2e-3
    )
    assert clicks.waits(edges).predicted == pytest.approx(
        [0.06606346, 0.31858508, 0.46045983, 0.08454558], abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.statistical
def test_a_measured_record_with_dead_time_against_the_state_that_repeats():
    train, flaws = (
        ts.System([[SX / 2, lambda t: gaussian(t, 1, 0.3)]], LOWER, period=4),
        ts.Imperfections(dead_time=0.5),
    )
    made = clicks_of(train, 8000, 1, imperfections=flaws, accuracy=0.1)
    measured = ts.Clicks(made.times, duration=8000).against(ts.Monitor(train), flaws)
    assert measured.g2([0.5, 2, 3.5, 4.5, 6]).status == measured.split(4).counts().summary.status == "pass"


def test_what_cannot_be_predicted_says_why():
    clicks = clicks_of(ts.System([[SX / 2, gaussian]], LOWER), 50, 10)
    assert "many different places" in repr(clicks.split(1).counts())
    measured = ts.Clicks([1, 2, 3]).against(ts.Monitor(ts.System([[SX, np.cos]], LOWER)))
    assert "no state that repeats" in repr(measured.g2([0, 1]))
