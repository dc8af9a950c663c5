"""`trajsim track` and `trajsim clicks`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import trajsim as ts

RUNS = Path(__file__).parents[3] / "runs"


def test_flags_give_what_python_gives(cli):
    np.savetxt("a.txt", [0.5, 3, 4.25])
    scheme = ts.find_schemes(ts.resonance_fluorescence(0.1))["nu+"]
    apparatus = ts.Imperfections(efficiency=0.8, delay=0.1)
    seen = ts.track(scheme, [0.5, 3, 4.25], times=[0, 5], initial="mixed", stage=1, imperfections=apparatus)
    flags = "--scheme nu+ --times 0,5 --initial mixed --stage 1 --efficiency 0.8 --delay 0.1"
    assert cli.json(f"track a.txt {flags}") == seen.to_dict()
    assert "one file of clicks" in cli.refusal("track a.txt b.txt")


def test_a_run_file_describes_the_apparatus(cli):
    shutil.copy(RUNS / "thermal-qubit.toml", "a.toml")
    Path("a.csv").write_text("time,detector\n1,0\n3,1")
    assert cli.json("track a.csv a.toml --times 0,2,4")["stage"] == [0, 0, 1]
    Path("none.csv").write_text("time,detector\n")
    survival = (np.exp(-2) + np.exp(-2 / 4)) / 2
    assert cli.json("track a.toml none.csv --times 2")["log_likelihood"] == pytest.approx([np.log(survival)])


def test_picoseconds_are_noted_and_then_read_with_a_unit(cli):
    Path("a.csv").write_text("time (ps)\n730000\n2410000")
    notes = cli("track a.csv --gamma 1e6").err
    assert "in ps" in notes and "rate of clicks is far from the model's" in notes
    assert not cli("track a.csv --gamma 1e6 --unit 1e-12").err
    seen = cli.json("track a.csv --gamma 1e6 --unit 1e-12")
    assert (round(seen["infidelity"][-1], 2), round(seen["log_likelihood"][-1], 1)) == (0.10, 24.1)
    Path("a.csv").write_text("7.3e-7\n2.41e-6")
    assert "rate of clicks is far" in cli("track a.csv").err


def test_times_since_1970_need_an_origin(cli):
    shutil.copy(RUNS / "thermal-qubit.toml", "a.toml")
    Path("a.csv").write_text("ch,tag\n1,1700000000000000001\n9,1700000000000000002\n2,1700000000000000003")
    assert "--origin" in cli.refusal("track a.csv a.toml --channels 1,2 --quiet")
    line = "track a.csv a.toml --channels 1,2 --origin 1700000000000000000"
    assert cli.json(f"{line} --times 0,1,2,3")["clicks"] == [0, 1, 1, 2]
    assert "left out: 1 of channel 9" in cli(line).err
    assert "--channels" in cli.refusal("track a.csv a.toml --origin first --quiet")


TWO = "--H '[0 1; 1 0]' --c '[[[0, 1], [0, 0]], [[0, 0.5], [0, 0]]]' --scheme direct"


def test_detectors_with_their_own_dead_times_or_without_names(cli):
    Path("a.csv").write_text("time,detector\n1,0\n1.2,1")
    assert "within the dead time" in cli.refusal(f"track a.csv {TWO} --dead-time 0.5")
    assert cli.json(f"track a.csv {TWO} --dead-time 0.5,0.5")["clicks"] == [1, 2]
    assert "with_dead_time" in cli.refusal(f"run {TWO} --dead-time 0.5,0.5 --times 1")
    Path("b.csv").write_text("1\n1.2")
    Path("c.csv").write_text("1,5\n1.2,5")
    assert "names no detectors" in cli(f"track b.csv {TWO}").err
    assert cli.json(f"track b.csv {TWO}") == cli.json(f"track c.csv {TWO} --channels 5,5")


@pytest.mark.slow
@pytest.mark.statistical
def test_the_clicks_of_a_result_file(cli):
    assert cli(f"run {TWO} --times 40 --trajectories 500 --seed 1 --out a.h5").status == 0
    clicks = ts.load("a.h5").records.clicks(10, 35).with_dead_time(0.1)
    flags = "--start 10 --stop 35 --dead-time 0.1 --window 5 --weights 1,-1"
    flags += " --g2 -2:2:5 --detectors 0,1 --waits 0,1"
    assert cli.json(f"clicks a.h5 {flags}") == clicks.to_dict() | {
        "counts": clicks.split(5).counts([1, -1]).to_dict(),
        "g2": clicks.g2([-2, -1, 0, 1, 2], (0, 1)).to_dict(),
        "waits": clicks.waits([0, 1]).to_dict(),
    }
    assert cli("clicks a.h5 --start 10").out.count("PASS") == 4
    assert "Leave out epsilon" in cli.refusal("clicks a.h5 --epsilon 2")


@pytest.mark.slow
@pytest.mark.statistical
def test_measured_clicks_against_a_model(cli):
    run = ts.simulate(ts.Monitor(ts.resonance_fluorescence(2)), trajectories=1, times=[5e4], seed=1)
    np.save("a.npy", (1000 * run.records.clicks().times).astype(np.int64))
    assert cli.json("clicks a.npy --unit 1e-3")["g2"]["predicted"] == [None] * 20
    right = cli("clicks a.npy --unit 1e-3 --epsilon 2 --scheme direct --plot a.png")
    assert (right.status, right.out.count("PASS")) == (0, 4) and Path("a.png").stat().st_size
    assert cli("clicks a.npy --unit 1e-3 --epsilon 2.5 --scheme direct").status == 1
    assert "--origin" in cli.refusal("clicks a.npy --start 1")
    assert "No such file" in cli.refusal("clicks b.npy")
    Path("none.csv").write_text("time\n")
    assert "no clicks" in cli.refusal("clicks none.csv")
