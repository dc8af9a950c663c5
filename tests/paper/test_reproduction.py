"""One whole reproduction, read back from its files and compared with independent values."""

import csv
import io
import json
import math
import os
import sys
from contextlib import redirect_stderr
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from plots.figure_checks import saved_figures

import trajsim as ts
from trajsim.paper import claims, pipeline, reproduce
from trajsim.paper.claims import rounded
from trajsim.paper.computed import measure
from trajsim.paper.figures import three_states

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper") / "new"
    with saved_figures() as figures, redirect_stderr(io.StringIO()) as progress:
        report = reproduce(folder, progress=True)

    def rows(name, **equal):
        with (folder / f"{name}.csv").open() as file:
            return [row for row in csv.DictReader(file) if equal.items() <= row.items()]

    def computed(words):
        (claim,) = [claim for claim in report.claims if words in claim.claim]
        return claim.computed

    figures = dict(zip(pipeline.FIGURES, figures, strict=True))
    return SimpleNamespace(
        report=report, folder=folder, figures=figures, rows=rows, computed=computed, progress=progress
    )


def columns(rows, *names):
    assert rows
    return np.array([[float(row[name]) for row in rows] for name in names])


def test_everything_is_written_and_fits(paper):
    assert sorted(path.name for path in paper.folder.iterdir()) == sorted(paper.report.files)
    assert {f"fig{n:02}.{suffix}" for n in range(2, 13) for suffix in ("pdf", "png", "csv")} <= {
        *paper.report.files
    }
    assert {name: faults for name, (_, faults) in paper.figures.items() if faults} == {}
    assert json.loads((paper.folder / "report.json").read_text()) == paper.report.to_dict()
    assert (paper.folder / "report.txt").read_text() == f"{paper.report}\n"
    assert "100%" in paper.progress.getvalue()


def test_exactly_the_papers_errors_disagree(paper):
    wrong = [
        *("p_1 = eta_1", "an odd jump", "C = prod Q_22", "fidelity falls in a stable stage", "b_z"),
        *("h of nu-: term in eps^4", "state: term in eps^4", "state: term in eps^6", "at the rate R"),
        *("largest R1", "falling probability", "row 1, angle 2", "row 1, angle 3", "row 2, angle 3"),
        *("row 3, angle 3", "row 4, angle 1", "row 5, angle 2", "least probable", "m_x"),
    ]
    found = [claim.claim for claim in paper.report.claims if not claim.agrees]
    assert all(words in claim for words, claim in zip(wrong, found, strict=True)), found


def test_corrected_values(paper):
    assert paper.computed("b_z") == pytest.approx(-1)
    assert paper.computed("an odd jump") == pytest.approx(0.2)
    assert paper.computed("fidelity falls") == pytest.approx(0.15, abs=0.005)
    assert paper.computed("state: term in eps^6") == pytest.approx(16, rel=1e-5)
    assert paper.computed("m_x") == "0 0 0 0 1 0"
    assert [round(paper.computed(f"row {n}, angle 3"), 4) for n in (1, 2, 3)] == [0.0309, 0.0387, 0.0573]
    constants = [claim.computed for claim in paper.report.claims if claim.claim.endswith("term in eps^4")]
    assert constants == pytest.approx([math.log2(math.e)] * 2, rel=1e-6)


def test_thresholds_are_located(paper):
    assert paper.computed("eps_0") == pytest.approx(math.sqrt(math.sqrt(5) - 2) / 2, abs=1e-9)
    for count, fewer, low in [(8, 6, 0.183), (6, 2, 0.247), (2, 0, 0.281)]:
        fold = paper.computed(f"largest eps with {count} three")
        assert low < fold < low + 0.001
        beside = [len(ts.find_schemes(ts.resonance_fluorescence(fold + step), 3)) for step in (-1e-6, 1e-6)]
        assert beside == [count, fewer]


def test_the_unstable_stage_need_not_be_the_least_probable():
    scheme = ts.find_schemes(ts.resonance_fluorescence(0.28), 3)[1]
    held = np.einsum("ki,kij,kj->k", scheme.states.conj(), scheme.generators, scheme.states).real
    (unstable,) = np.flatnonzero(held > np.linalg.eigvals(scheme.generators).real.min(axis=1) + 1e-9)
    assert unstable != held.argmax()  # the state that is left fastest is the least probable


def test_table_one(paper):
    expected = [0.00187553421, 0.00201994646, 0.00245236709, 0.00992373336, 0.0135565388, 0.0141443016]
    np.testing.assert_allclose(columns(paper.rows("table1"), "C")[0], expected, rtol=1e-8)


@pytest.mark.parametrize(("name", "sign"), [("nu+", 1), ("nu-", -1)])
def test_curves_follow_closed_forms_up_to_the_fold(paper, name, sign):
    epsilon, exact = columns(paper.rows("fig06", scheme=name, seed=""), "epsilon", "exact")
    square = (1 + sign * np.sqrt(np.maximum(1 - 16 * epsilon**2, 0))) / 8  # |mu|^2
    assert epsilon[-1] == pytest.approx(0.25, abs=1e-9)
    np.testing.assert_allclose(exact, square / (4 + 9 * square), rtol=1e-4)
    lines = paper.figures["fig06"][0].axes[0].lines
    assert any(np.array_equal(line.get_xydata().T, [epsilon, exact]) for line in lines)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("figure", "quantity", "expected"),
    [
        ("fig06", "C", [0.04, 0.0389150905, 0.00254904992]),
        ("fig07", "R", [0.402359478, 0.357694792, 0.000664229222]),
        ("initial_rates", "R1", [0.39708809, 0.424871333, 0.0487916901]),
        ("three_rates", "mean_rate", [1, 0.958257569, 0.0417424305]),
        ("three_rates", "typical_rate", [1, 1.03839721, 1.02042632]),
    ],
)
def test_monte_carlo_points_scatter_around_the_exact_rates(paper, figure, quantity, expected):
    points = [row for row in paper.rows(figure, quantity=quantity) if row["seed"]]
    at_reference = [row for row in points if (row["epsilon"], row["initial"]) == ("0.1", "excited")]
    np.testing.assert_allclose(columns(at_reference, "exact")[0], expected, rtol=1e-8)
    assert all(bool(row["left_out"]) != bool(row["measured"]) for row in points)
    assert {row["scheme"] for row in points if row["left_out"]} <= {"nu-"}

    epsilon, exact, measured, stderr = columns(
        [row for row in points if row["measured"]], "epsilon", "exact", "measured", "stderr"
    )
    sigmas = (measured - exact) / stderr
    assert len(sigmas) >= 28 and abs(sigmas).max() < 5 and 0.4 < sigmas.std() < 1.6
    shown = {
        tuple(xy)
        for ax in paper.figures[figure][0].axes
        for bars in ax.containers
        for xy in bars.lines[0].get_xydata()
    }
    assert set(zip(epsilon, measured, strict=True)) <= shown


def test_the_seed_fixes_the_points_whatever_the_threads(paper):
    def first(seed, threads):
        return next(measure(0.275, seed, threads)).rate.value

    (row,) = paper.rows("fig06", epsilon="0.275")
    assert first(1, 3) == float(row["measured"]) != first(2, 3)


def test_the_line_turns_dashed_where_a_stage_turns_unstable(paper):
    ax = paper.figures["fig05"][0].axes[0]
    dashed = [
        line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--" and len(line.get_xdata())
    ]
    assert dashed == pytest.approx([0.242934, 0.004], abs=1e-4)
    assert len({row["scheme"] for row in paper.rows("fig12")}) == 8


def test_the_example_trajectories_behave_as_the_paper_describes(paper):
    time, fidelity, clicks, stage = columns(paper.rows("fig03"), "time", "fidelity", "clicks", "stage")
    change, waiting = np.diff(fidelity), np.diff(clicks) == 0
    assert (change[waiting & (stage[1:] == 1) & (np.diff(time) > 1e-9)] < 0).all()
    assert change[~waiting][1] < -0.01  # the second click
    time, fidelity, clicks = columns(paper.rows("fig04"), "time", "fidelity", "clicks")
    assert time[1:][np.diff(clicks) > 0] == pytest.approx([1.1, 793.6, 793.9])
    assert fidelity[clicks == 0].min() < 0.5 and fidelity[clicks > 0].min() > 0.999


@pytest.mark.parametrize(
    ("figure", "sizes"), [("02", "1111"), ("09", "11"), ("10", "1221"), ("11", "121121")]
)
def test_each_ensemble_averages_to_the_steady_state(paper, figure, sizes):
    rows = [row for row in paper.rows(f"fig{figure}") if row["stage"] != "steady"]
    panels = [
        [row for row in rows if row["panel"] == letter] for letter in sorted({row["panel"] for row in rows})
    ]
    assert "".join(str(len({row["scheme"] for row in panel})) for panel in panels) == sizes
    for panel in panels:
        epsilon = float(panel[0]["epsilon"])
        mean = np.average(columns(panel, "x", "y", "z"), axis=1, weights=columns(panel, "probability")[0])
        np.testing.assert_allclose(mean, np.array([0, 2 * epsilon, -1]) / (1 + 2 * epsilon**2), atol=1e-8)


def test_the_gap_between_the_bounds_is_shown(paper):
    bound, least, gap = columns(paper.rows("fig08"), "B_stage_1", "lambda_min", "gap_stage_1")
    np.testing.assert_allclose(gap, bound / least - 1, rtol=1e-6)
    assert 0 < gap.min() < 1e-3


def test_the_schemes_of_a_mirror_pair_look_different():
    three_states(figure := Figure(), 0.23)
    rings = [[line.get_markerfacecolor() for line in ax.lines].count("none") for ax in figure.axes]
    assert rings == [3 * ("mirror pair" in ax.get_title("left")) for ax in figure.axes] == [0, 3, 3, 0]


def test_a_decimal_agrees_to_its_last_digit():
    assert [rounded("", "", "0.020", x).agrees for x in (0.0189, 0.0196, 0.0209, 0.0211)] == [
        False,
        True,
        True,
        False,
    ]


def test_without_flint_the_appendix_is_left_unchecked(monkeypatch):
    monkeypatch.setitem(sys.modules, "flint", None)
    (claim,) = claims.appendix()
    assert claim.agrees is None and "trajsim[exact]" in claim.computed


def test_bad_arguments_are_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr(pipeline, "measure", lambda *_: pytest.fail("the work began"))
    (tmp_path / "file").write_text("kept")
    (tmp_path / "taken" / "fig12.pdf").mkdir(parents=True)
    (tmp_path / "locked").mkdir(mode=0o500)
    for name in ["file", "taken"] + ["locked"] * (not os.access(tmp_path / "locked", os.W_OK)):
        with pytest.raises(ts.InputError, match="cannot write"):
            reproduce(tmp_path / name)
    for name in ("seed", "threads"):
        with pytest.raises(ts.InputError, match=f"{name} must be"):
            reproduce(tmp_path / "new", **{name: -1})
    assert (tmp_path / "file").read_text() == "kept" and not (tmp_path / "new").exists()
