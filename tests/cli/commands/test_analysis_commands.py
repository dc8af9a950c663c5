"""`trajsim schemes`, `rates`, `plot` and `paper`."""

import csv
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray

import trajsim as ts
from trajsim.cli.commands import COMMANDS
from trajsim.rates.files import read_rates, write_rates
from trajsim.rates.rate_types import RateSweep

RUNS = Path(__file__).parents[3] / "runs"
SWEEP = "rates --trajectories 2048 --cycles 4 --seed 1"


@pytest.fixture(scope="module")
def sweep():
    half = ts.find_schemes(ts.resonance_fluorescence(0.1))["half"]
    rows = ts.sweep_rates(half, ["excited", [1, 1j]], trajectories=2048, cycles=2, seed=2**64 - 2).rows
    run = ts.simulate(half, trajectories=100, cycles=1, seed=1)
    return RateSweep([*rows, replace(rows[0], epsilon=None, rates=run.rates())])


def test_schemes_of_the_paper(cli):
    found = cli.json("schemes")["schemes"]
    assert [scheme["name"] for scheme in found] == ["nu-", "nu+", "half"]
    np.testing.assert_allclose([scheme["C"] for scheme in found], [0.00254904992, 0.0389150905, 0.04])
    assert cli("schemes --epsilon 0.25").out == f"{ts.find_schemes(ts.resonance_fluorescence(0.25))}\n"
    exact = cli.json("schemes --epsilon 0.15 --method Gröbner")
    assert (exact["method"], len(exact["schemes"])) == ("groebner", 3)


def test_no_scheme_is_an_answer(cli):
    assert cli.json("schemes --epsilon 0.3 --states 3 --efficiency 0.9")["schemes"] == []


def test_schemes_of_a_run_file(cli):
    assert len(cli.json(f"schemes '{RUNS}/custom-qubit.toml'")["qubit"]["c"]) == 2
    assert len(cli.json(f"schemes '{RUNS}/three-state.toml'")["schemes"]) == 8


@pytest.mark.slow
def test_schemes_over_a_range(cli):
    result = cli.json("schemes --epsilon 0.22:0.28:2")
    assert [len(point["schemes"]) for point in result["points"]] == [3, 1]
    assert result["folds"] == pytest.approx([0.25])
    assert cli("schemes --epsilon -0.1 0.1").out.count("3 schemes") == 2


@pytest.mark.slow
def test_a_sweep_of_schemes_shows_progress_and_has_a_limit(cli):
    assert "values of epsilon" in cli("schemes --epsilon 0.1,0.2").err
    assert cli("schemes --epsilon 0.1,0.2 --quiet").err == cli("schemes").err == ""
    for line in ("schemes --epsilon", "schemes --efficiency", "rates --epsilon"):
        assert "limit of 2,001" in cli.refusal(f"{line} 0.01:0.2:100001")
    assert "can be followed only" in cli.refusal("schemes --epsilon 1e-9:0.3:2001")


def test_ranking_by_floor(cli):
    ranking = cli.json("schemes --efficiency 0.5:1:6")["ranking"]
    floors = dict(zip(ranking["names"], ranking["floors"][4], strict=True))
    assert (floors["half"], floors["nu-"]) == pytest.approx((1.012e-5, 4.505e-4), rel=1e-3)
    assert "Long-time mean infidelity" in cli("schemes --dephasing 0.01").out


def test_rates_of_a_saved_run(cli):
    cli("run --trajectories 1e4 --seed 1 --out a.h5")
    rates = ts.load("a.h5").rates()
    assert cli.json("rates a.h5 --out a.csv") == rates.to_dict()
    assert read_rates("a.csv").rows[0].rates.C == rates.C
    assert "--epsilon" in cli.refusal("rates a.h5 --epsilon 0.2")
    assert "itself" in cli.refusal("rates a.h5 --out a.h5 --overwrite")


def test_a_sweep_skips_schemes_that_do_not_exist(cli):
    outcome = cli(f"{SWEEP} --epsilon 0.1,0.3 --scheme half ν+ --initial excited --initial 1,i --out t.csv")
    assert outcome.status == 0 and "skipped: there is no scheme 'ν+'" in outcome.err
    with open("t.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["epsilon"], row["scheme"]) for row in rows[::2]] == [
        ("0.1", "half"),
        ("0.1", "nu+"),
        ("0.3", "half"),
    ]
    assert [row["initial"][:3] for row in rows] == ["exc", "ket"] * 3
    assert cli("rates t.csv").out == outcome.out


def test_two_kets_in_one_list_are_a_density_matrix(cli):
    rows = cli.json(f"{SWEEP} --scheme half --initial '[1/4 0; 0 3/4]' --initial '[0 0 1] [1 0 0]'")["rows"]
    assert [row["initial"][:5] for row in rows] == ["densi", "Bloch", "Bloch"]


def test_a_sweep_starts_in_any_stage_and_chooses_its_length(cli):
    scheme = ts.find_schemes(ts.resonance_fluorescence(0.1))["nu+"]
    expected = ts.sweep_rates(scheme, trajectories=2048, stage=1, seed=1)
    assert cli.json("rates --scheme nu+ --stage 1 --trajectories 2048 --seed 1") == expected.to_dict()


def test_a_sweep_takes_all_schemes_by_default(cli):
    schemes = ts.find_schemes(ts.resonance_fluorescence(0.2))
    expected = ts.sweep_rates(schemes, trajectories=2048, cycles=4, seed=1)
    assert cli.json(f"{SWEEP} --epsilon 1/5") == expected.to_dict()


def test_a_sweep_leaves_the_result_of_its_run_file_alone(cli):
    Path("a.toml").write_text('scheme = "half"\nout = "a.h5"\noverwrite = true')
    assert [row["scheme"] for row in cli.json(f"{SWEEP} a.toml")["rows"]] == ["half"]
    assert os.listdir() == ["a.toml"]


def test_a_sweep_is_refused_before_any_work(cli):
    Path("old.csv").write_text("precious")
    endless = "rates --trajectories 1e14"
    assert "--overwrite" in cli.refusal(f"{endless} --out old.csv")
    assert ".csv, .json or .h5" in cli.refusal(f"{endless} --out t.txt")
    assert "cannot write" in cli.refusal(f"{endless} --out old.csv/t.csv")
    assert "Choose from half" in cli.refusal(f"{endless} --epsilon 0.3:0.4:2 --scheme nu-")
    assert Path("old.csv").read_text() == "precious"
    assert cli(f"{SWEEP} --scheme half --out old.csv --overwrite").status == 0
    assert len(read_rates("old.csv").rows) == 1


@pytest.mark.parametrize("name", ["t.csv", "t.json", "t.h5", "T.HDF5"])
def test_tables_come_back_exactly(cli, sweep, name):
    write_rates(sweep, name)
    assert read_rates(name).to_dict() == sweep.to_dict() == cli.json(f"rates {name}")
    assert "trajsim rates" in cli.refusal(f"check {name}")


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_hdf5_table_opens_in_xarray(tmp_path, sweep):
    write_rates(sweep, tmp_path / "t.h5")
    with xarray.open_dataset(tmp_path / "t.h5", group="rates", engine="h5netcdf") as table:
        assert table["C"].dims == ("row",)
        np.testing.assert_allclose(table["C_predicted"], 0.04)


def test_a_filtered_table_is_shown_with_a_note(cli, sweep):
    write_rates(sweep, "t.csv")
    Path("u.csv").write_bytes(b"".join(Path("t.csv").read_bytes().splitlines(keepends=True)[::2]))
    outcome = cli("rates u.csv")
    assert (outcome.status, outcome.out) == (0, f"{RateSweep(sweep.rows[1:2])}\n")
    assert "u.csv has 1 of its 3 rows" in outcome.err


def test_a_table_saved_again_by_a_spreadsheet(cli, sweep):
    write_rates(sweep, "t.csv")
    with open("t.csv", newline="") as old, open("u.csv", "w", newline="", encoding="utf-8-sig") as new:
        csv.writer(new, delimiter=";").writerows([*csv.reader(old), ["", ""]])
    assert read_rates("u.csv").to_dict() == sweep.to_dict()


@pytest.mark.parametrize(("name", "content"), [("t.csv", "a,b\n1,2"), ("t.csv", ""), ("t.json", "[1")])
def test_a_foreign_table_is_refused(cli, name, content):
    Path(name).write_text(content)
    assert "not a table of rates" in cli.refusal(f"rates {name}")


@pytest.mark.slow
def test_plot(cli, sweep):
    cli("run --trajectories 1000 --cycles 2 --seed 1 --out runs/a.h5")
    write_rates(sweep, "t.h5")
    for line, picture, start in [
        ("runs/a.h5", "runs/a.png", b"\x89PNG"),
        ("runs/a.h5 --kind Waits", "runs/a-waits.png", b"\x89PNG"),
        ("t.h5 --out new/t.pdf", "new/t.pdf", b"%PDF"),
    ]:
        assert Path(cli.json(f"plot {line}")["out"]) == Path(picture)
        assert Path(picture).read_bytes().startswith(start)
    assert ".png, .pdf or .svg" in cli.refusal("plot runs/a.h5 --out runs/a.h5")
    assert "trajectories" in cli.refusal("plot runs/a.h5 --kind pie")
    assert "--kind" in cli.refusal("plot t.h5 --kind waits")


def test_the_help_of_plot_names_every_kind():
    from trajsim.plots.files import KINDS

    (text,) = (option.help for option in COMMANDS["plot"].options if option.name == "kind")
    assert text.startswith(f"{KINDS[0]} (the default)") and all(kind in text for kind in KINDS)


def test_paper_refuses_an_unwritable_folder(cli):
    Path("file").touch()
    assert "cannot write" in cli.refusal("paper --out file/figures --quiet")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("check", "it needs FILE.h5"),
        ("check a.h5 b.h5", "it does not take b.h5"),
        ("paper figures", "it does not take figures"),
        ("track a.toml b.toml", "at most one run file"),
        ("schemes --json=maybe", "expected true or false"),
    ],
)
def test_a_wrong_number_of_files_or_a_bad_switch_is_refused(cli, line, cause):
    assert cause in cli.refusal(line)
