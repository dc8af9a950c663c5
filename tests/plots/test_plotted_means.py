"""The plots of means show the numbers of the run."""

import numpy as np
import pytest
from plots.figure_checks import drawn, labels, new_axes

from trajsim import InputError, plots, simulate

pytestmark = pytest.mark.statistical


def test_points_bars_and_prediction_are_those_of_the_run(runs):
    run, ax = runs("plain"), new_axes()
    resolved = run.check().resolved
    assert plots.infidelity(run, ax=ax) is ax
    assert ax.get_yscale() == "log"
    np.testing.assert_allclose(drawn(ax, "predicted"), [run.jumps, 0.990196078 * 0.2**run.jumps], rtol=1e-8)
    np.testing.assert_allclose(drawn(ax, "measured"), [run.jumps[resolved], run.infidelity[resolved]])
    np.testing.assert_allclose(drawn(ax, "unresolved"), [run.jumps[~resolved], run.infidelity[~resolved]])
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, [(run.infidelity + sign * run.stderr)[resolved] for sign in (-1, 1)])


def test_every_point_is_drawn_once_and_inside_the_axes(any_run):
    if any_run.scheme.targets is None:
        with pytest.raises(InputError, match="no targets"):
            plots.infidelity(any_run, ax=new_axes())
        return
    ax = plots.infidelity(any_run, ax=new_axes())
    y = np.concatenate([drawn(ax, label)[1] for label in labels(ax) if label != "predicted"])
    assert len(y) == len(any_run.infidelity)
    assert ((ax.get_ylim()[0] <= y) & (y <= ax.get_ylim()[1])).all()


def test_values_below_the_range_of_a_float_are_shown(runs):
    run = runs("deep")
    ax = plots.infidelity(run, ax=new_axes())
    assert run.infidelity[-1] == 0
    assert drawn(ax, "predicted")[1, -1] == pytest.approx(250 * np.log10(0.04), abs=0.01)
    np.testing.assert_allclose(
        drawn(ax, "measured")[1], run.log_infidelity[run.check().resolved] / np.log(10)
    )
    assert ax.yaxis.get_major_formatter()(-300) == "$10^{-300}$"


def test_points_far_below_the_prediction_do_not_squash_it(runs):
    run = runs("nu-")
    ax = plots.infidelity(run, ax=new_axes())
    assert run.log_infidelity[-1] < -500
    assert ax.get_ylim()[0] > 1e-6 * run.predicted[-1]
    x, y = drawn(ax, "unresolved: 0 or below the axis")
    assert x[-1] == run.jumps[-1]
    np.testing.assert_allclose(y, ax.get_ylim()[0])


def test_rounding_at_a_start_on_target_does_not_set_the_axis(runs):
    assert plots.infidelity(runs("imperfect"), ax=new_axes()).get_ylim()[0] > 1e-5


def test_runs_share_axes(runs):
    ax = plots.infidelity(runs("deep"), label="deep", ax=new_axes())
    plots.infidelity(runs("plain"), label="plain", color="red", ax=ax)
    assert ax.get_ylim()[0] < -340
    assert drawn(ax, "plain")[1, 1] == pytest.approx(np.log10(runs("plain").infidelity[1]))
    with pytest.raises(InputError, match="Draw them first"):
        plots.infidelity(runs("deep"), ax=plots.infidelity(runs("plain"), ax=new_axes()))


def test_residuals_are_in_standard_errors_and_unresolved_points_are_shaded(runs):
    run = runs("plain")
    ax, count = plots.residuals(run, ax=new_axes()), run.check().resolved.sum()
    x, y = drawn(ax, "measured")
    np.testing.assert_array_equal(x, np.arange(count))
    np.testing.assert_allclose(y[1:], (run.infidelity - run.predicted)[1:count] / run.stderr[1:count])
    (shade,) = ax.collections[0].get_paths()
    assert tuple(shade.get_extents().intervalx) == (count - 0.5, run.jumps[-1])


def test_failed_points_stand_out(runs):
    run = runs("failing")
    assert list(drawn(plots.infidelity(run, ax=new_axes()), "fails the check")[0]) == [2, 4]
    ax = plots.residuals(run, ax=new_axes())
    assert list(drawn(ax, "fails the check")[0]) == [2]
    assert drawn(ax, r"fails by over $50\sigma$").T.tolist() == [[4, -50]]


def test_time_is_in_units_of_the_decay(runs):
    ax = plots.infidelity(runs("fast decay"), ax=new_axes())
    time, predicted = drawn(ax, "predicted")
    assert ax.get_xlabel() == r"time $t$ ($1/\gamma$)"
    assert time[-1] == pytest.approx(10)
    np.testing.assert_allclose(predicted, predicted[0] * np.exp(-time))
    assert "model units" in plots.clicks(runs("custom"), ax=new_axes()).get_xlabel()


def test_observables(runs):
    run = runs("fast decay")
    ax = plots.observables(run, ax=new_axes())
    np.testing.assert_allclose(drawn(ax, r"$\langle \sigma_z\rangle$")[1], run.expect["sz"])
    np.testing.assert_allclose(
        drawn(ax, r"Im $\langle \sigma\rangle$")[1], run.expect["sigma"].imag, atol=1e-14
    )
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == band[:, 0].max(), 1]) == pytest.approx(2 * run.expect_stderr["sz"][-1])


def lines(ax, label):
    return np.array([line.get_xydata().T for line in ax.lines if line.get_label() == label])


def test_every_mean_has_its_exact_value_and_its_failed_points(runs):
    run = runs("wrong means")
    sigma, detectors = run.expect_predicted["sigma"], run.photocurrent_by_detector_predicted.T
    for ax, exact in [
        (plots.observables(run, ax=new_axes()), [run.expect_predicted["sz"], sigma.real, sigma.imag]),
        (plots.mean(run, "clicks", ax=new_axes()), [run.clicks_predicted]),
        (plots.mean(run, "photocurrent", ax=new_axes()), [run.photocurrent_predicted, *detectors]),
        (plots.mean(run, "occupation", ax=new_axes()), run.occupation_predicted.T),
    ]:
        np.testing.assert_allclose(lines(ax, "exact")[:, 1], exact)
        assert lines(ax, "fails the check")[:, 0].tolist() == [[2]] * len(exact)
    assert "fails the check" in labels(plots.observables(run, "excited", ax=new_axes()))
    assert "fails the check" not in labels(plots.infidelity(run, ax=new_axes()))


def test_means_are_in_units_of_the_decay(runs):
    assert drawn(plots.mean(runs("fast decay"), "photocurrent", ax=new_axes()), "exact")[
        1, 0
    ] == pytest.approx(1.25)
    run = runs("plain")
    np.testing.assert_allclose(
        drawn(plots.mean(run, "elapsed", ax=new_axes()), "measured")[1], run.elapsed.value
    )


def test_the_wide_band_of_a_few_trajectories_does_not_set_the_axis(runs):
    run = simulate(runs("plain").scheme, trajectories=3, times=[5, 6, 7], observables="sz", seed=1)
    assert run.expect_stderr["sz"].min() > 1 > 10 * np.ptp(plots.observables(run, ax=new_axes()).get_ylim())


def test_the_default_observables_are_the_bloch_components(runs):
    run = runs("direct")
    ax = plots.observables(run, ax=new_axes())
    final = [drawn(ax, rf"$\langle \sigma_{axis}\rangle$")[1, -1] for axis in "xyz"]
    np.testing.assert_allclose(final, [0, 6 / 19, -1 / 19], atol=4 / np.sqrt(run.trajectories))


@pytest.mark.slow
def test_bad_arguments_are_named(runs, sweep):
    run = runs("plain")
    for call, message in [
        (lambda: plots.infidelity("half.h5"), "run must be of type Run"),
        (lambda: plots.residuals(run, ax="left"), "ax must be of type Axes"),
        (lambda: plots.observables(run), "did not follow the state"),
        (lambda: plots.observables(runs("direct"), "sw"), "names must be some of sx"),
        (lambda: plots.rates(sweep, "S"), "name must be one of C, R"),
        (lambda: plots.trajectories(run, [run.trajectories]), "indices must be a whole number"),
        (lambda: plots.trajectories(runs("direct")), "no targets"),
        (lambda: plots.clicks(run, []), "no trajectory"),
        (lambda: plots.clicks(run, until=-1), "until must be a positive"),
        (lambda: plots.mean(run, "photocurrent"), "one of elapsed, .* did not follow the state"),
        (lambda: plots.observables(runs("shelving")), "qubits only"),
        (lambda: plots.observables(runs("timers"), "sx"), "some of level 2"),
        (lambda: plots.quantiles(run, threshold=2), "threshold must be"),
        (lambda: plots.populations(run, [0, 1]), "index must be"),
        (lambda: plots.stages(run.scheme.system), "source must be"),
        (lambda: plots.waits(run, count=0), "count must be a whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
