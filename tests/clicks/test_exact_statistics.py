"""Exact statistics of clicks, against reference values, closed forms and QuTiP, and runs against those."""

import numpy as np
import pytest
import qutip
from random_monitors import random_monitor
from reference import SIGMA, scheme
from scipy.integrate import simpson
from scipy.linalg import expm
from scipy.stats import gamma, poisson

import trajsim as ts
from trajsim.clicks.run_waits import wait_densities
from trajsim.physics.counting import equation
from trajsim.sampling.arguments import make_spec

EDGES = [0, 0.5, 1, 2, 4]
LEVEL = np.einsum("ai,bj->abij", np.eye(3), np.eye(3))  # [a, b] is |a⟩⟨b|
LASER = ts.Monitor(ts.Qubit(np.zeros((2, 2)), SIGMA), 1)  # a dark atom and an oscillator: Poissonian clicks


def atom(epsilon, gamma=1):
    return ts.Monitor(ts.resonance_fluorescence(epsilon, gamma))


def clicks_of(monitor, end, trajectories=2000, initial="steady", start=0, **settings):
    job = {"trajectories": trajectories, "times": [end], "keep": "all", "seed": 1}
    return ts.simulate(monitor, initial, **job, **settings).records.clicks(start)


def steady(monitor):
    """A token record, for the sake of a model's steady predictions."""
    return ts.Clicks(np.arange(6), np.arange(6) % monitor.oscillators.shape[1], 10).against(monitor)


def test_the_counts_of_resonance_fluorescence():
    counts = clicks_of(atom(2**-0.5), 10, 100).counts()
    np.testing.assert_allclose(counts.cumulants.predicted, [2.5, 0.781187395, 0.204154771], atol=1e-9)
    probabilities = [0.00350736, 0.10287749, 0.41892189]
    np.testing.assert_allclose(counts.distribution.predicted[:3], probabilities, atol=1e-8)
    assert counts.mandel_q.predicted == pytest.approx(-0.687525042, abs=1e-9)
    assert counts.fano.predicted == pytest.approx(1 - 0.687525042, abs=1e-9)
    assert clicks_of(atom(2**-0.5), 100, 1).counts().mandel_q.predicted == pytest.approx(-0.74375, abs=1e-9)
    lossy = clicks_of(atom(2**-0.5), 10, 1, imperfections=ts.Imperfections(efficiency=0.5))
    assert lossy.counts().mandel_q.predicted == pytest.approx(-0.343762521, abs=1e-9)


@pytest.mark.statistical
@pytest.mark.parametrize("rate", [1, 1e9, 1e-9])
def test_g2_and_waits_of_resonance_fluorescence_from_short_records(rate):
    """The last bin takes up 40% of a record, so weighting it as a whole would be far off."""
    clicks, edges = clicks_of(atom(2, rate), 5 / rate, 40_000), np.divide(EDGES, rate)
    g2, waits = clicks.g2(edges), clicks.waits(edges)
    np.testing.assert_allclose(g2.predicted, [0.14894806, 0.73086499, 1.23846712, 0.98408006], atol=1e-8)
    densities = [0.06606346, 0.31858508, 0.46045983, 0.08454558]
    np.testing.assert_allclose(waits.predicted / rate, densities, atol=1e-8)
    assert g2.resolved.all() and waits.resolved.all() and (g2.status, waits.status) == ("pass", "pass")
    assert g2.stderr.max() < 0.01


@pytest.mark.statistical
def test_the_net_count_of_the_maser():
    c = [LEVEL[0, 2], LEVEL[2, 0] / 2, LEVEL[1, 2], LEVEL[2, 1] / 4]
    counts = clicks_of(ts.Monitor(ts.System((LEVEL[0, 1] + LEVEL[1, 0]) / 4, c)), 50).counts([-1, 1, 0, 0])
    np.testing.assert_allclose(counts.cumulants.predicted[:2], [1.98511166, 3.08003154], atol=1e-8)
    found = counts.distribution
    assert found.points[0] == counts.each.min() < 0
    assert found.predicted @ found.points == pytest.approx(1.98511166, abs=0.05)
    assert (counts.summary.status, found.status) == ("pass", "pass")


@pytest.mark.parametrize("levels", [3, pytest.param(24, marks=pytest.mark.slow)])
def test_g2_of_a_kerr_cavity_is_qutips(levels):
    """The larger one is solved by sparse steps."""
    a = qutip.destroy(levels)
    H, c = 0.3 * a.dag() * a + 0.1 * a.dag() ** 2 * a**2 + 0.5 * (a + a.dag()), [a, 0.3 * a.dag()]
    delays, options = np.linspace(0, 2, 201), {"atol": 1e-12, "rtol": 1e-10}
    curve = qutip.coherence_function_g2(H, None, delays, c, a, options=options)[0].real
    means = [simpson(curve[k : k + 51], dx=0.01) / 0.5 for k in range(0, 200, 50)]
    found = steady(ts.Monitor(ts.System(H, c))).g2(np.linspace(-2, 2, 9), (0, 0))
    np.testing.assert_allclose(found.predicted, [*means[::-1], *means], rtol=1e-6)


def test_g2_between_two_detectors_has_a_closed_form_on_either_side():
    """A thermal qubit absorbs only after it has emitted."""
    down, up, edges = 1.0, 0.25, np.linspace(-3, 3, 13)
    thermal = ts.Monitor(ts.Qubit(np.zeros((2, 2)), [down**0.5 * SIGMA, up**0.5 * SIGMA.T]))
    decay = abs(np.diff(np.exp(-(down + up) * abs(edges)))) / (down + up) / 0.5
    exact = 1 + np.where(edges[1:] > 0, up / down, down / up) * decay
    np.testing.assert_allclose(steady(thermal).g2(edges, (0, 1)).predicted, exact, rtol=1e-12)
    np.testing.assert_allclose(steady(thermal).g2(edges, (1, 0)).predicted, exact[::-1], rtol=1e-12)


@pytest.mark.parametrize("dead", [1e-4, 0.3, 2.0])
def test_poissonian_light_behind_a_dead_time_is_a_renewal_process(dead):
    edges, nth = np.linspace(0, 8, 33), np.arange(1, 80)[:, None]
    clicks = clicks_of(LASER, 8.2, 100, "ground", imperfections=ts.Imperfections(dead_time=dead))
    by_then = gamma.cdf(edges - nth * dead, nth)  # the n-th click after another
    g2 = np.diff(by_then.sum(axis=0)) / 0.25 * (1 + dead)
    np.testing.assert_allclose(clicks.g2(edges).predicted, g2, atol=2e-3 * dead)
    np.testing.assert_allclose(clicks.waits(edges).predicted, np.diff(by_then[0]) / 0.25, atol=1e-9)
    found, at_least = clicks.counts().distribution, gamma.cdf(8.2 - (nth - 1) * dead, nth).ravel()
    exact = -np.diff(at_least, prepend=1)[found.points]
    np.testing.assert_allclose(found.predicted, exact, atol=1e-5)


def test_a_long_window_keeps_the_digits_of_its_cumulants():
    counts = clicks_of(LASER, 1e4, 3, "ground").counts()
    np.testing.assert_allclose(counts.cumulants.predicted, 1e4, rtol=1e-8)
    found = counts.distribution
    np.testing.assert_allclose(found.predicted, poisson.pmf(found.points, 1e4), atol=1e-10)


def test_a_rare_peak_far_from_the_mean_is_not_folded_onto_the_distribution():
    """One trajectory in a million starts on a shelf that it never leaves, and gives no click."""
    system = ts.System(5 * (LEVEL[0, 1] + LEVEL[1, 0]), LEVEL[0, 1])
    found = clicks_of(ts.Monitor(system), 2000, 2, np.diag([1 - 1e-6, 0, 1e-6])).counts().distribution
    assert found.predicted[0] == pytest.approx(1e-6, rel=1e-4)


def test_counts_are_predicted_from_any_start_and_in_any_window():
    decay = ts.Monitor(ts.Qubit(np.zeros((2, 2)), SIGMA))
    records = ts.simulate(decay, trajectories=100, times=[6], seed=1).records
    p = np.exp(-1) - np.exp(-2.5)
    exact = [p, p * (1 - p), p * (1 - p) * (1 - 2 * p)]
    np.testing.assert_allclose(records.clicks(1, 2.5).counts().cumulants.predicted, exact, rtol=1e-12)
    for window in (1.5, 1e-3):  # of the shorter ones, only some are followed
        p = -np.expm1(-6) * window / 6
        found = records.clicks().split(window).counts().distribution.predicted
        np.testing.assert_allclose(found, [1 - p, p], rtol=1e-6)


def test_the_waits_of_a_run_feel_a_kick_after_a_timer_of_no_duration():
    flip, densities = SIGMA + SIGMA.T, []
    for stages in ([ts.Stage(), ts.Stage(duration=0, timeout_kick=flip)], [ts.Stage(kick=flip)]):
        spec = make_spec(ts.Monitor.from_stages(atom(1).system, stages), trajectories=1, times=[5])
        densities.append(wait_densities(spec, spec.machine(), np.linspace(0, 3, 7)).sum(axis=0))
    np.testing.assert_allclose(*densities, rtol=1e-8)


def watcher():
    stages = [ts.Stage(0.5, on_click=1, duration=2, on_timeout=1), ts.Stage(-0.3, on_click=0)]
    return ts.Monitor.from_stages(ts.resonance_fluorescence(1), stages)


def clockwork():
    stages = [ts.Stage(mu, on_click=k, duration=1 + k, on_timeout=1 - k) for k, mu in enumerate([1, 0])]
    return ts.Monitor.from_stages(ts.resonance_fluorescence(1), stages)


TWO = ts.Monitor(ts.Qubit(SIGMA + SIGMA.T, [SIGMA, 0.1 * SIGMA]))
MODELS = {
    "scheme": lambda: (scheme("half", 0.5), ts.Imperfections(0.8, 0.01)),
    "delay": lambda: (scheme("half", 0.5), ts.Imperfections(delay=0.5)),
    "timer": lambda: (watcher(), None),
    "branching": lambda: (random_monitor(3, 3, 2), ts.Imperfections(0.6, 0.1)),
    "shared dark counts": lambda: (TWO, ts.Imperfections(dark_rate=1)),
}


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("name", MODELS)
def test_runs_agree_with_every_prediction(name):
    monitor, apparatus = MODELS[name]()
    job = {"trajectories": 3000, "times": [90], "keep": "all", "seed": 1, "imperfections": apparatus}
    records = ts.simulate(monitor, **job).records
    last, late = monitor.oscillators.shape[1] - 1, records.clicks(50)
    early = records.clicks(0.5, 6.5).split(1.5).counts(np.arange(last + 1) - 2)
    histograms = [late.g2(np.linspace(-3, 3, 13), (0, last)), late.waits(EDGES), early.distribution]
    for found in [early.summary, late.counts().summary, *histograms]:
        assert found.status == "pass" and found.resolved.all(), found


@pytest.mark.statistical
def test_timers_that_keep_the_beat_give_counts_but_no_steady_state(monkeypatch):
    monkeypatch.setattr(equation, "_MOST_TIMEOUTS", 100)
    clicks = clicks_of(clockwork(), 9.5, initial="ground", start=3.5)
    assert clicks.counts().summary.status == clicks.split(3).counts().summary.status == "pass"
    assert clicks.g2(EDGES).status == "unresolved" and "does not settle" in str(clicks.g2(EDGES))


@pytest.mark.statistical
def test_a_start_that_is_not_steady_is_named_with_a_cut_that_mends_it():
    records = ts.simulate(atom(0.5), trajectories=5000, times=[40], keep="all", seed=1).records
    for name in ("g2", "waits"):
        found = getattr(records.clicks(), name)(EDGES)
        assert found.status == "unresolved" and not found.resolved.any()
        cut = float(found.notes[0].partition("start=")[2].partition(")")[0])
        assert 3 < cut < 20 and getattr(records.clicks(cut), name)(EDGES).status == "pass"
    assert "Simulate for longer" in str(records.clicks(0, 5).g2(EDGES))
    assert clicks_of(atom(0.5), 1e5, 1, "excited").g2(EDGES).resolved.all()


@pytest.mark.slow
@pytest.mark.statistical
def test_a_wrong_model_fails():
    clicks = clicks_of(atom(2), 1e6, 1).against(atom(2.1))
    assert clicks.g2(EDGES).status == clicks.waits(EDGES).status == "fail"
    assert "FAIL" in str(clicks.g2(EDGES))
    with pytest.warns(match="rate of clicks is far"):
        clicks.against(atom(2, 1e3))


@pytest.mark.statistical
def test_dead_time_that_is_added_later_has_a_prediction_only_where_clicks_steer_nothing():
    found = clicks_of(atom(2), 5e4, 1).with_dead_time(0.7).g2(EDGES)
    assert found.status == "pass" and found.value[0] == found.predicted[0] == 0
    steered = clicks_of(scheme("half"), 100, 100).with_dead_time(0.7)
    assert np.isnan(steered.counts().mean.predicted) and "have acted on" in str(steered.counts())
    assert "dead time of its own" in str(clicks_of(TWO, 10, 100).with_dead_time([1, 2]).waits(EDGES))


@pytest.mark.parametrize(
    ("H", "c", "reason"), [(np.zeros((2, 2)), SIGMA, "nothing clicks"), (np.eye(3), LEVEL[0, 1], "no unique")]
)
def test_g2_without_steady_light_says_why_it_has_no_exact_value(H, c, reason):
    found = clicks_of(ts.Monitor(ts.System(H, c)), 10, 200, "excited").g2(EDGES)
    assert np.isnan(found.predicted).all() and reason in str(found) and found.status == "unresolved"


@pytest.mark.statistical
def test_a_record_that_may_lack_a_rare_dark_period_is_not_resolved():
    blinking = ts.Monitor(ts.System(LEVEL[0, 1] + LEVEL[1, 0], LEVEL[0, 1]))
    shelf = ts.Imperfections(unmonitored=[1e-5**0.5 * LEVEL[2, 1], 1e-4**0.5 * LEVEL[0, 2]])
    clicks = clicks_of(blinking, 2e4, 1, "ground", imperfections=shelf)
    for found in (clicks.g2(EDGES), clicks.split(10).counts().summary):
        assert not found.resolved.any() and "too rare" in str(found)


@pytest.mark.slow
@pytest.mark.statistical
def test_a_cavity_of_64_levels_has_exact_values():
    """A driven cavity holds a coherent state, whose light is Poissonian."""
    a = np.diag(np.arange(1, 64) ** 0.5, 1)
    clicks = clicks_of(ts.Monitor(ts.System(a + a.T, a)), 2, 100, expm(-2j * (a + a.T))[:, 0])
    np.testing.assert_allclose(clicks.counts().cumulants.predicted, 8, rtol=1e-6)
    found = clicks.g2([0, 0.5, 1])
    np.testing.assert_allclose(found.predicted, 1, rtol=1e-9)
    assert found.status == "pass"
