"""Pictures as files: every kind of run, every format, and no side effects."""

import subprocess
import sys

import pytest
from matplotlib.figure import Figure
from plots.figure_checks import labels, layout_faults, saved_figures

import trajsim as ts
from trajsim.plots.files import KINDS, save_rates, save_run, title


@pytest.mark.slow
def test_the_default_picture_of_any_run_is_labelled_and_fits(any_run, tmp_path):
    with saved_figures() as figures:
        save_run(any_run, tmp_path / "a.png")
    ((figure, faults),) = figures
    assert not faults
    assert all(ax.get_ylabel() for ax in figure.axes) and figure.axes[-1].get_xlabel()
    assert ("partial" in figure.get_suptitle()) == any_run.partial
    assert figure.get_suptitle().endswith(any_run.check().status)
    if any_run.scheme.targets is None and any_run.scheme.system.levels == 2:
        assert labels(figure.axes[0])[:3] == [rf"$\langle \sigma_{axis}\rangle$" for axis in "xyz"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("name", ["dark", "timers"])
def test_the_other_kinds_fit(runs, name, kind, tmp_path):
    if refusal := {("timers", "bloch"): "qubits only", ("dark", "quantiles"): "no targets"}.get((name, kind)):
        with pytest.raises(ts.InputError, match=refusal):
            save_run(runs(name), tmp_path / "a.png", kind)
        return
    with saved_figures() as figures:
        save_run(runs(name), tmp_path / "a.png", kind)
    assert [faults for _, faults in figures] == [[]]


def test_titles_are_in_words_with_few_digits(runs):
    monitor = ts.Monitor(ts.resonance_fluorescence(1 / 3, gamma=2e7 / 3))
    real = ts.Imperfections(efficiency=0.8, dead_time=1e-8, unmonitored=[[0, 1], [0, 0]])
    run = ts.simulate(monitor, [0.6, 0.8j], trajectories=2, cycles=1, seed=7, imperfections=real)
    assert title(run, checked=False).splitlines() == [
        "direct (resonance fluorescence, ε = 0.3333, γ = 6.667×10⁶), from ket [0.6, 0+0.8i] in stage 0",
        "efficiency 0.8, dead time 10⁻⁸, 1 unmonitored channel",
        "2 trajectories, plain estimator, seed 7",
    ]
    assert title(runs("failing"), checked=True).endswith("check of infidelity: fail")


@pytest.mark.slow
def test_all_five_rates_fit(sweep, tmp_path):
    with saved_figures() as figures:
        save_rates(sweep, tmp_path / "a.png")
    assert [(len(figure.axes), faults) for figure, faults in figures] == [(10, [])]


def test_the_check_of_the_layout_can_fail():
    figure = Figure(figsize=(2, 2))
    figure.subplots().set_ylabel("a label\nof many\nlines")
    assert layout_faults(figure) == ["panel 0"]


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "start"), [(".PNG", b"\x89PNG"), (".pdf", b"%PDF"), (".svg", b"<?xml")])
def test_a_loaded_run_gives_the_same_bytes_in_each_format(runs, suffix, start, tmp_path):
    run = ts.simulate(runs("plain").scheme, trajectories=100, cycles=2, seed=1, out=tmp_path / "a.h5")
    first, second = tmp_path / f"a{suffix}", tmp_path / "new folder" / f"b{suffix}"
    save_run(run, first, "waits")
    save_run(ts.load(tmp_path / "a.h5"), str(second), "waits")
    assert first.read_bytes().startswith(start)
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.slow
def test_a_refused_picture_leaves_the_old_file(runs, tmp_path):
    run, path = runs("plain"), tmp_path / "a.png"
    path.write_bytes(b"old")
    for arguments, message in [
        ((tmp_path / "a.jpg",), r"must end in \.png, \.pdf or \.svg"),
        ((path, "pie"), "kind must be one of infidelity"),
        ((path, "observables"), "did not follow the state"),
        ((path / "b.png",), "cannot write"),
        ((None,), "path must be"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            save_run(run, *arguments)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"old"


def python(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
def test_saving_needs_no_display_and_changes_no_setting(tmp_path):
    code = """
import sys, matplotlib
matplotlib.rcParams.update({"backend": "tkagg", "font.size": 17})
before = dict(matplotlib.rcParams)
import trajsim as ts
from trajsim.plots.files import save_run
scheme = ts.find_schemes(ts.resonance_fluorescence(0.1))[0]
save_run(ts.simulate(scheme, trajectories=100, cycles=1), "a.pdf")
assert "matplotlib.pyplot" not in sys.modules and dict(matplotlib.rcParams) == before
matplotlib.use("agg")
ax = ts.plots.bloch(scheme)
assert sys.modules["matplotlib.pyplot"].gcf() is ax.figure
"""
    result = python(code, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("module", ["trajsim.plots", "trajsim.plots.files", "trajsim.paper"])
def test_without_matplotlib_the_error_names_the_extra(module, tmp_path):
    last = python(
        f"import sys; sys.modules['matplotlib'] = None; import {module}", tmp_path
    ).stderr.splitlines()[-1]
    assert "MissingExtraError" in last and "trajsim[plot]" in last
