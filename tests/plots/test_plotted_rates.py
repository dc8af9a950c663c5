import math
from dataclasses import replace

import numpy as np
import pytest
from figure_checks import labels, new_axes
from matplotlib import pyplot

import trajsim as ts
from trajsim import plots
from trajsim.plots.files import save_rates
from trajsim.rates.files import read_rates, write_rates
from trajsim.rates.rate_types import NAMES, Rate, RateRow, Rates, RateSweep


def row_of(scheme, start="excited", label=None, stage=0):
    """A row in which each rate is 1.5 standard errors above its prediction."""
    exact = [scheme.R1(start, stage) if name == "R1" else getattr(scheme, name) for name in NAMES]
    return RateRow.of(scheme, label or start, stage, 1, Rates(*(Rate(1.03 * x, 0.02 * x, x) for x in exact)))


def schemes_at(epsilon, states=2, **model):
    return ts.find_schemes(ts.resonance_fluorescence(epsilon, **model), states)


def curves(ax):
    return [line for line in ax.lines if line.get_marker() == "None" and len(line.get_xdata())]


@pytest.mark.slow
def test_both_branches_end_at_the_fold(sweep):
    ax = plots.rates(sweep, "C", ax=new_axes())
    by_scheme = [np.asarray(bars.lines[0].get_xydata(), float) for bars in ax.containers]
    for points, name in zip(by_scheme, ["nu-", "nu+", "half"], strict=True):
        rows = [row for row in sweep.rows if row.scheme in (name, "nu+-" * (name != "half"))]
        assert points.tolist() == sorted([row.epsilon, row.rates.C.value] for row in rows)
        assert points[:, 0].tolist() == [0.1, 0.2, 0.25]
    assert curves(ax)[0].get_ydata()[0] == pytest.approx(0.00254904992)
    low, high = ax.containers[2].lines[2][0].get_segments()[0][:, 1]
    assert high - low == pytest.approx(2 * sweep.rows[-1].rates.C.stderr)


@pytest.mark.slow
def test_a_saved_table_gives_the_exact_curve_between_its_rows(tmp_path):
    model = {"gamma": 3.0, "detuning": 0.03}
    rows = [row_of(schemes_at(x, **model)[0], [1, 1j], "ket [0.7071, 0+0.7071j]", 1) for x in (0.05, 0.2)]
    write_rates(RateSweep(rows), tmp_path / "t.csv")
    (curve,) = curves(plots.rates(read_rates(tmp_path / "t.csv"), "R1", ax=new_axes()))
    assert len(curve.get_xdata()) > 40
    for epsilon, value in curve.get_xydata()[5::15]:
        assert value == pytest.approx(schemes_at(epsilon, **model)[0].R1([1, 1j], 1), rel=1e-6)


@pytest.mark.slow
def test_a_curve_goes_on_to_its_fold():
    rows = [row_of(scheme) for x in (0.2, 0.3) for scheme in schemes_at(x)]
    ends = [curve.get_xdata()[-1] for curve in curves(plots.rates(RateSweep(rows), ax=new_axes()))]
    assert ends == pytest.approx([0.25, 0.25, 0.3], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("gamma", "drawn"), [(1.0, 1), (2.0, 0)])
def test_a_table_without_its_model_has_a_curve_only_if_that_fits(gamma, drawn):
    unsaid = dict.fromkeys(["stages", "gamma", "detuning"])
    rows = [replace(row_of(schemes_at(x, gamma=gamma)["nu+"]), **unsaid) for x in (0.1, 0.2)]
    ax = plots.rates(RateSweep(rows), ax=new_axes())
    assert len(curves(ax)) == drawn
    assert drawn or list(ax.lines[0].get_ydata()) == [row.rates.R.predicted for row in rows]


@pytest.mark.slow
def test_no_two_branches_look_alike():
    rows = [row_of(scheme) for x in (0.14, 0.15) for scheme in schemes_at(x, 3)]
    ax = plots.rates(RateSweep(rows), ax=new_axes())
    assert len({line.get_color() for line in curves(ax)}) == 8
    assert len({bars.lines[0].get_marker() for bars in ax.containers}) == 8


def test_branches_of_one_name_are_told_apart():
    rows = [row_of(schemes_at(0.1, gamma=gamma)["half"].renamed("mine")) for gamma in (1, 2)]
    rows.append(row_of(schemes_at(0.1)["nu+"].renamed("mine")))
    ticks = plots.rates(RateSweep(rows), ax=new_axes()).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["mine, γ = 1", "mine, γ = 2", "mine, γ = 1 (2)"]


def test_rates_of_one_model_stand_scheme_by_scheme():
    rows = [row_of(scheme) for scheme in ts.find_schemes(ts.Qubit([[0, 0.1], [0.1, 0]], [[-1, 0], [0, 1]]))]
    ax = plots.rates(RateSweep(rows), "typical_rate", ax=new_axes())
    assert [text.get_text() for text in ax.get_xticklabels()] == ["k2-0", "k2-1", "k2-2"]
    drawn = [bars.lines[0].get_ydata()[0] for bars in ax.containers]
    assert drawn == [row.rates.typical_rate.value for row in rows]


def test_a_new_figure_shows_the_residuals():
    figure = plots.rates(RateSweep([row_of(schemes_at(x)["half"]) for x in (0.1, 0.2)])).figure
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_xydata(), [[0.1, 1.5], [0.2, 1.5]])
    pyplot.close(figure)


@pytest.mark.slow
def test_odd_labels_and_missing_values_are_drawn(tmp_path):
    nothing = Rates(*[Rate(math.nan, math.nan, math.nan, "none")] * 5)
    rows = [RateRow(x, r"$\foo$", r"$\foo$", r"\$\bar$", 1, nothing) for x in (-0.1, 0.0, 0.2)]
    save_rates(RateSweep(rows), tmp_path / "a.svg")
    assert r"$\foo$" in (tmp_path / "a.svg").read_text().replace(r"\$", "$")
    assert labels(plots.rates(RateSweep(rows), ax=new_axes()))[0] == r"\$\foo\$"
