"""The demo's job in a clone that already holds another run at its path."""

import re
from pathlib import Path

import pytest

import trajsim as ts
from trajsim.cli.main import main


@pytest.mark.slow
def test_another_run_is_refused_with_a_remedy_that_works(tmp_path, monkeypatch, capsys):
    setup = (Path(__file__).parents[1] / "scripts/setup.sh").read_text()
    job = [*re.search(r"main_job=\((.*?)\)", setup, re.DOTALL)[1].split(), "--trajectories", "4096"]
    monkeypatch.chdir(tmp_path)
    path = Path("runs/half.h5")
    assert main([*job, "--estimator", "plain", "--seed", "1"]) == 0
    before = path.read_bytes()

    assert main(job) == 2
    assert re.search(r"holds a run with estimator = 'plain'.*--overwrite", capsys.readouterr().err)
    assert path.read_bytes() == before

    assert main([*job, "--overwrite", "--seed", "1"]) == 0
    assert ts.load(path).to_dict()["spec"]["estimator"] == "splitting"
