"""The plots of trajectories, waits and states show the records."""

import numpy as np
import pytest
from plots.figure_checks import drawn, labels, new_axes
from scipy.linalg import expm

import trajsim as ts
from trajsim import plots


def marked(ax, symbol):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == symbol]).T


def test_the_curve_follows_the_no_jump_evolution_and_steps_at_a_click():
    scheme = ts.find_schemes(ts.resonance_fluorescence(0.1))["nu+"]
    ax = plots.trajectories(ts.replay(scheme, [2.0, 1.0], initial="plus"), fidelity=True, ax=new_axes())
    times, fidelity = ax.lines[0].get_xydata().T
    kets = np.array([expm(-scheme.generators[0] * t) @ [1, 1] for t in times[times < 2]])
    expected = abs(kets @ scheme.states[0].conj()) ** 2 / (abs(kets) ** 2).sum(axis=1)
    np.testing.assert_allclose(fidelity[times < 2], expected)
    after = scheme.jump_operators[0, 0] @ kets[-1]
    assert marked(ax, "o")[:, 0] == pytest.approx(
        [2, abs(np.vdot(scheme.states[1], after)) ** 2 / np.vdot(after, after).real]
    )


def test_trajectories_that_were_not_kept_are_replayed_to_any_depth(runs):
    run = runs("nu-")
    trajectory = run.trajectory(4321)
    ax = plots.trajectories(run, 4321, ax=new_axes())
    assert trajectory.infidelity_after[-1] == 0
    np.testing.assert_allclose(
        marked(ax, "o"), [trajectory.time, trajectory.log_infidelity_after / np.log(10)]
    )


@pytest.mark.parametrize("plot", [plots.trajectories, plots.clicks])
def test_hidden_events_are_told_from_clicks(runs, plot):
    run = runs("imperfect")
    ax = plot(run, [0, 1], ax=new_axes())
    time, detected = (
        np.concatenate([getattr(one, name) for one in run.records[:2]]) for name in ("time", "detected")
    )
    assert 0 < detected.sum() < len(detected)
    np.testing.assert_array_equal(marked(ax, "o")[0], time[detected])
    np.testing.assert_array_equal(marked(ax, "x")[0], time[~detected])


def test_a_long_record_is_cut_and_says_so(runs):
    run = runs("deep")
    ax = plots.clicks(run, 0, ax=new_axes())
    assert marked(ax, "o").shape[1] == 100
    assert "goes on to" in ax.get_xlabel()
    assert marked(plots.clicks(run, 0, until=1e9, ax=new_axes()), "o").shape[1] == 500


def histograms(ax):
    return [patch.get_data() for patch in ax.patches if not patch.get_fill()]


def test_waits_of_very_different_lengths_get_logarithmic_bins(runs):
    run = runs("nu-")
    ax = plots.waits(run, count=300, ax=new_axes())
    assert ax.get_xscale() == "log"
    for (density, edges, _), rate, line in zip(histograms(ax), run.scheme.click_rates, ax.lines, strict=True):
        assert density @ np.diff(np.log10(edges)) == pytest.approx(1)
        assert edges[density.argmax()] / 3 < 1 / rate < edges[density.argmax() + 1] * 3
        assert np.trapezoid(line.get_ydata(), np.log10(line.get_xdata())) == pytest.approx(1, abs=0.01)


def test_waits_run_from_click_to_click_across_hidden_events(runs):
    run = runs("imperfect")
    by_stage = [[], []]
    for trajectory in run.records:
        for n, wait in enumerate(np.diff(trajectory.time[trajectory.detected]), 1):
            by_stage[n % 2].append(wait)
    ax = plots.waits(run, count=len(run.records), log=False, ax=new_axes())
    for (density, edges, _), own in zip(histograms(ax), by_stage, strict=True):
        np.testing.assert_allclose(density, np.histogram(own, edges, density=True)[0])
    assert not ax.lines  # the exponential density holds for ideal schemes only


def test_the_sphere_shows_states_with_volumes_by_probability():
    scheme = ts.find_schemes(ts.resonance_fluorescence(0.2))["nu+"]
    ax = plots.bloch(scheme, elevation=0, azimuth=0, ax=new_axes())
    np.testing.assert_allclose(marked(ax, "o").T, scheme.bloch[:, 1:])
    np.testing.assert_allclose(drawn(ax, "steady state")[:, 1], np.array([0.4, -1]) / 1.08)
    volumes = np.array([line.get_markersize() ** 3 for line in ax.lines if line.get_marker() == "o"])
    np.testing.assert_allclose(volumes / volumes.sum(), scheme.probabilities)


def test_direct_detection_leaves_the_ground_state_after_each_click(runs):
    ax = plots.bloch(runs("direct"), elevation=0, ax=new_axes())
    x, y = drawn(ax, "just after an event")
    assert len(x) == runs("direct").records.offsets[-1]
    np.testing.assert_allclose([x, y + 1], 0, atol=1e-12)


def test_stages_too_many_to_tell_apart_share_one_entry():
    monitor = ts.Monitor(ts.resonance_fluorescence(0.1), np.linspace(0.2, 1, 64), ["ground"] * 64)
    run = ts.simulate(monitor, trajectories=10, cycles=1, seed=1)
    assert labels(plots.waits(run, ax=new_axes())) == ["all stages: 630 waits"]
    assert len(plots.bloch(monitor, ax=new_axes()).get_legend().get_texts()) == 2
