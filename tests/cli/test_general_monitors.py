"""Stages, ensembles, timers and more than two levels, from flags and run files."""

import json
import math
import re
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import qutip

import trajsim as ts
from trajsim.cli.values import readers

RUNS = Path(__file__).parents[2] / "runs"
SMALL = "--trajectories 2000 --seed 1"
THERMAL = "--H '[0 0; 0 0]' --c '[0 1; 0 0], [0 0; 1/2 0]'"
# Three states of resonance fluorescence between which it jumps in no fixed order.
DEGREES = (20, 29, 83)
ENSEMBLE = "--epsilon 0.2 --ensemble " + " ".join(f"'[0 sin({n}pi/180) -cos({n}pi/180)]'" for n in DEGREES)


def thermal():
    return ts.System(np.zeros((2, 2)), [[[0, 1], [0, 0]], [[0, 0], [0.5, 0]]])


def test_a_stage_has_the_keys_of_the_library():
    assert list(readers.STAGE_KEYS) == [field.name for field in fields(ts.Stage)]


TABLES = """
[[stages]]
mu = [0.1 -0.2]
mixing = [1 1; 1 -1]/sqrt(2)
on-click = 1, 0
kick = [none, [0 1; 1 0]]
Target = ground

[[stages]]
drive = [[0, 0.1i], [-0.1i, 0]]
target = [1 i]
"""
ON_ONE_LINE = (
    "{mu=[0.1,-0.2], mixing=[1 1; 1 -1]/sqrt(2), on_click=[1,0], kick=['none', [0 1; 1 0]], target=-z}, "
    "{drive=[0 0.1i; -0.1i 0], target=[1 i]}"
)


@pytest.mark.parametrize(
    ("content", "flags"),
    [(TABLES, ""), (f"stages = [\n{ON_ONE_LINE},\n]", ""), ("scheme = 0", f'--stages "{ON_ONE_LINE}"')],
    ids=["tables", "inline tables", "flag"],
)
def test_stages_give_the_run_that_python_gives(cli, content, flags):
    splitter, flip = np.array([[1, 1], [1, -1]]) / math.sqrt(2), [[0, 1], [1, 0]]
    first = ts.Stage([0.1, -0.2], splitter, [1, 0], kick=[None, flip], target="ground")
    second = ts.Stage(drive=[[0, 0.1j], [-0.1j, 0]], target=[1, 1j])
    apparatus = ts.Imperfections(efficiency=[0.9, 0.8], dark_rate=[0, 0.01])
    monitor = ts.Monitor.from_stages(thermal(), [first, second])
    run = ts.simulate(monitor, trajectories=2000, cycles=10, seed=1, imperfections=apparatus)
    Path("a.toml").write_text(f"efficiency = [0.9, 0.8]\n{content}")
    assert cli.json(f"run a.toml {THERMAL} {SMALL} --dark-rate 0 0.01 {flags}") == run.to_dict()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[stages]\nmu = 1", "double brackets"),
        ("stages = 3", "'states'"),
        (
            "[[stages]]\nmu = 1\n[[stages]]\nonclick = 0",
            "stage 1 has the unknown key 'onclick'. Did you mean",
        ),
        ("[[stages]]\nmu = 1\nseed = 1", "above the first [[stages]]"),
        ("[[stages]]\nmu = 1\nMU = 2", "twice"),
        ("[[stages]]\non_click = 0.5", "on_click of stage 0: expected the index"),
        ("[[stages]]\non_click = 1", "no such stage"),
        ("[[stages]]\nkick = [1 1; 0 1]", "unitary"),
        ("[[stages]]\nmixing = [1; 1]", "isometry"),
        ("[[stages]]\nduration = 0", "loop"),
        ("[[stages]]\n" * 65, "the limit is 64"),
        ("mu = 1\n[[stages]]", "cannot go with mu"),
        ("ensemble = +x, -x\n[[stages]]", "cannot go with stages"),
        ("ensemble = +x, +y", "state 0"),
        ("tolerance = 0.01", "--ensemble"),
        ("efficiency = [0.9, 0.8]", "1 detector"),
        (f"H = {np.eye(65).tolist()}\nc = {np.eye(33).tolist()}", "64"),
        ("H = diag(0, 1, 2)\nc = [0 1; 0 0]", "3"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(cli, content, cause):
    Path("a.toml").write_text(content)
    assert cause in cli.refusal(f"run a.toml {SMALL}")


def test_the_thermal_qubit_locks_at_its_first_click(cli):
    shutil.copy(RUNS / "thermal-qubit.toml", "a.toml")
    cli(f"run a.toml {SMALL} --out a.h5")
    run = ts.load("a.h5")
    np.testing.assert_allclose(run.predicted, np.exp(-np.linspace(0, 6, 13)) / 2)
    scheme = cli.json("schemes a.toml")
    assert (scheme["C"], scheme["mean_rate"]) == pytest.approx((0, 0.25))
    assert "no scheme" in cli.refusal("schemes --stages '{mu=0.3, target=-z}'")


def example(cli, name):
    assert cli(f"run '{RUNS / name}.toml' {SMALL} --out a.h5").status == 0
    return ts.load("a.h5")


@pytest.mark.slow
def test_the_example_with_delay_ends_on_its_floor(cli):
    assert example(cli, "delay").predicted[-1] == pytest.approx(9.26382244e-6, rel=1e-3)


def test_the_ramsey_example_follows_its_master_equation(cli):
    state, decay = qutip.fock_dm(2, 0), [math.sqrt(0.05) * qutip.destroy(2)]
    pulse, free = math.pi / 40, 2 * math.pi
    for drive, duration in [(10, pulse), (0, free), (10, pulse), (0, 8 - free - 2 * pulse)]:
        generator = qutip.liouvillian(qutip.num(2) + drive * qutip.sigmax(), decay)
        state = (generator * duration).expm()(state)
    assert example(cli, "ramsey").expect_predicted["excited"][-1] == pytest.approx(state[1, 1].real)


def test_the_shelving_example_is_dark_about_half_of_the_time(cli):
    # Level 1 decays at the rate 1.03, so that rho_00 = (1 + 1.03^2) rho_11, and rho_22 = 3 rho_11.
    shelved = example(cli, "shelving").expect_predicted["shelved"][-1]
    assert shelved == pytest.approx(3 / (5 + 1.03**2))


@pytest.mark.slow
def test_thirty_two_levels_as_numpy_prints_them(cli):
    lowering = np.diag(np.sqrt(np.arange(1, 32)), 1)
    with np.printoptions(threshold=2000, precision=17):
        Path("a.toml").write_text(f"c = {lowering + 0j}\ntimes = 0,1")
    number = f"diag({','.join(map(str, range(32)))})"
    outcome = cli(f"run a.toml {SMALL} --H {number} --observables n={number} --initial level31 --out a.h5")
    assert outcome.status == 0 and "direct detection" in outcome.err
    assert ts.load("a.h5").expect_predicted["n"] == pytest.approx([31, 31 / math.e])


def test_an_ensemble_is_analysed_and_simulated(cli):
    scheme = cli.json(f"schemes {ENSEMBLE}")
    assert (scheme["entropy"], scheme["mean_rate"]) == pytest.approx((0.720756490, 0.337363369), abs=1e-9)
    run = cli.json(f"run {ENSEMBLE} {SMALL} --cycles 1")
    assert run["predicted"] == pytest.approx([0.96984631, 0.457664609, 0.116705472, 0.022995345], abs=1e-8)


def test_the_rates_of_an_ensemble(cli):
    (row,) = cli.json(f"rates {ENSEMBLE} {SMALL}")["rows"]
    assert row["mean_rate_predicted"] == pytest.approx(0.337363369)


def test_a_search_for_ensembles_that_are_no_cycles(cli):
    found = ts.find_schemes(ts.resonance_fluorescence(0.2), 3, cyclic=False, starts=5)
    line = "schemes --states 3 --non-cyclic --search-starts 5 --epsilon 0.2"
    assert cli.json(line) == found.to_dict() and len(found) > 0
    assert list(cli.json(f"{line} 0.3")) == ["points"]
    assert "timeout" in cli.refusal(f"{line} --search-timeout -1")


def test_one_list_of_efficiencies_is_rows_of_a_ranking(cli):
    outcome = cli(f"schemes {THERMAL} --efficiency 0.9,0.8")
    assert "For one for each detector, write [[0.9, 0.8]]" in outcome.err
    ranking = cli.json(f"schemes {THERMAL} --efficiency [[0.9,0.8]] --dark-rate 0.01,0")["ranking"]
    apparatus = ts.Imperfections(efficiency=[0.9, 0.8], dark_rate=[0.01, 0])
    floors = [ts.infidelity_floor(scheme, apparatus) for scheme in ts.find_schemes(thermal())]
    assert ranking["floors"] == [floors]


def test_a_ranking_with_delay_and_dead_time(cli):
    ranking = cli.json("schemes --efficiency 0.8 --dark-rate 1e-3 --delay 0.3 --dead-time 0.1")["ranking"]
    assert ranking["floors"] == [pytest.approx([2.53923391e-2, 3.88058252e-5, 3.60732187e-5])]


def test_a_kick_at_a_timeout_and_one_that_can_never_act(cli):
    stages = "[[stages]]\nduration = 0\n{} = [0 1; 1 0]\n[[stages]]\non_click = 1\n"
    for key, excited in ("timeout_kick", math.exp(-1)), ("kick", 0):
        Path("pulse.toml").write_text("epsilon = 0\ninitial = ground\ntimes = 1\n" + stages.format(key))
        outcome = cli(f"run pulse.toml --observables excited {SMALL} --json")
        assert json.loads(outcome.out)["expect_predicted"]["excited"] == pytest.approx([excited])
        assert ("kick can never act" in outcome.err) == (key == "kick")


def test_a_ranking_shows_the_floors_that_exist(cli):
    command = "schemes --H '[[0,1],[1,0]]' --c '[[1,0],[0,-1]]' --efficiency 0.9,1"
    assert cli.json(command)["ranking"]["floors"] == [[pytest.approx(0.5)], [None]]
    assert "depends on the initial state" in cli(command).out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"run {RUNS.as_posix()}/shelving.toml --scheme drect", "no scheme 'drect' .* Did you mean 'direct'"),
        (f"run {RUNS.as_posix()}/shelving.toml --scheme half", "no scheme 'half'"),
        ("run --epsilon 0 --scheme hlaf", "Did you mean 'half'"),
        ("rates --epsilon 0 --scheme hlaf", "Did you mean 'half'"),
    ],
)
def test_a_wrong_name_is_refused_before_the_search(cli, command, message):
    assert re.search(message, cli.refusal(command))


def test_a_mixture_of_kets_and_a_dark_state(cli):
    start = "--initial '[[[1, 1], 0.5], [excited, 0.5]]'"
    run = cli.json(f"run --epsilon 0 --ensemble ground {start} --times 0,1 {SMALL}")
    assert run["predicted"] == pytest.approx([0.75, 0.75 / math.e])
