"""H and c that depend on time: the forms that are taken, their tables, and what is refused."""

import math

import numpy as np
import pytest
import qutip
from pulsed_models import EXCITED, LOWER, SX, gaussian

import trajsim as ts
from trajsim import limits

X, DOWN = qutip.Qobj(SX), qutip.destroy(2)
GRID = np.linspace(0, 2, 401)


def table(coefficient, end):
    return ts.System([[SX, coefficient]], LOWER).tabulated(end).terms.varying[0].coefficient


def run(system, initial="ground", **settings):
    settings = {"trajectories": 10, "times": [0, 2]} | settings
    return ts.simulate(ts.Monitor(system), initial, **settings)


@pytest.mark.parametrize(
    "H",
    [
        [EXCITED, [SX, np.cos]],
        [EXCITED, [SX, math.cos]],
        [[SX, lambda t, args: np.cos(t)], [EXCITED / 2, 2]],
        (EXCITED, (SX, (GRID, np.cos(GRID)))),
        [EXCITED, [SX, np.array([GRID, np.cos(GRID)])]],
        [qutip.Qobj(EXCITED), [X, qutip.coefficient(np.cos(GRID), tlist=GRID)]],
        [EXCITED, qutip.QobjEvo([X, lambda t: np.cos(t)])],
        qutip.QobjEvo([qutip.Qobj(EXCITED), [X, lambda t, w: np.cos(w * t)]], args={"w": 1}),
        [EXCITED, *([part * SX / 2, lambda t, s=s: np.exp(s * t)] for part, s in ((1, 1j), (1, -1j)))],
    ],
)
def test_every_form_of_H_is_the_same_system(H):
    system = ts.System(H, DOWN)
    for each in (system, system.tabulated(2)):
        assert pytest.approx(EXCITED + np.cos(0.7) * SX, abs=1e-9) == each.at(0.7).H


@pytest.mark.parametrize(
    ("c", "expected"),
    [
        ([LOWER, np.cos], np.cos(1) * LOWER),
        (qutip.QobjEvo([DOWN, lambda t: np.cos(t)]), np.cos(1) * LOWER),
        ([[LOWER, np.cos]], [np.cos(1) * LOWER]),
        ([EXCITED, [LOWER, ([0, 2], [0, 4])]], [EXCITED, 2 * LOWER]),
        ([[EXCITED, [LOWER, np.cos]]], [EXCITED + np.cos(1) * LOWER]),
        ([[EXCITED, [LOWER, ([0, 2], [0, 4])]]], [EXCITED + 2 * LOWER]),
        ([DOWN, qutip.QobjEvo([X, [DOWN, lambda t: 1j * t]])], [LOWER, SX + 1j * LOWER]),
    ],
)
def test_every_form_of_c(c, expected):
    assert ts.Qubit(SX, c).at(1).c == pytest.approx(np.array(expected))


def test_numbers_as_coefficients_leave_a_system_constant():
    assert np.array_equal(ts.System([[SX, 2]], [[LOWER, 0.5]], period=3).operators, [LOWER / 2])


def test_a_period_repeats_the_first():
    train = ts.System([[SX, gaussian]], LOWER, period=3)
    assert (train.period, train.at(30.4).H[0, 1]) == pytest.approx((3, gaussian(0.4)))


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("function", "cuts"),
    [
        (lambda t: np.sin(20 * t), []),
        (lambda t: 1.0 if 0.3 <= t < 1 else 0.0, [0.3, 1]),
        (lambda t: abs(t - 1.234), [1.234]),
        (lambda t: np.exp(t) * (t > np.sqrt(2)), [np.sqrt(2)]),
    ],
)
def test_a_table_follows_its_function_and_finds_its_jumps_and_kinks(function, cuts, unit):
    found, times = table(lambda t: function(t / unit), 2 * unit), np.random.default_rng(0).uniform(0, 2, 500)
    assert found(times * unit) == pytest.approx(np.array([function(t) for t in times]), abs=2e-9)
    assert found.cuts() / unit == pytest.approx(cuts, abs=1e-7)


@pytest.mark.parametrize(("exp", "width"), [(np.exp, 2e-5), (math.exp, 2e-4)])
@pytest.mark.parametrize("centre", np.random.default_rng(0).uniform(1, 999, 3))
def test_a_pulse_that_no_scanned_time_falls_in_is_found_by_its_tail(exp, width, centre):
    found = table(lambda t: exp(-(((t - centre) / width) ** 2) / 2), 1000)
    assert found(centre + width * np.arange(3)) == pytest.approx(np.exp([0, -0.5, -2]), abs=1e-6)
    assert len(found.powers) < 60


def test_samples_are_qutips_spline_and_a_repeated_time_is_a_jump():
    times = np.sort(np.random.default_rng(0).uniform(-1, 3, 20))
    theirs, inside = qutip.coefficient(np.sin(3 * times), tlist=times), np.linspace(0, 2, 50)
    assert table((times, np.sin(3 * times)), 2)(inside) == pytest.approx(np.array(list(map(theirs, inside))))
    square = table(([0, 1, 1, 2, 2, 9], [0, 0, 5, 5, 0, 0]), 9)
    assert square(np.array([0.9, 1.1, 1.9, 8])).tolist() == [0, 5, 5, 0]


@pytest.mark.parametrize(
    ("H", "message"),
    [
        ([[SX, lambda t: 1 / (t - 1)]], r"H\[0\] fails at t = 1 with ZeroDivisionError"),
        ([[SX, lambda t, args: args["w"]]], "KeyError.*Bind its args"),
        ([[SX, lambda t: np.sqrt(1.5 - t)]], "finite number, but gives nan"),
        (
            [[SX, lambda t: np.where(abs(t - 1.1) < 0.01, np.inf, 0)]],
            "finite number, but gives inf at t = 1.09",
        ),
        ([[SX, lambda t: None]], "finite number, but gives None"),
        ([[SX, lambda t: SX]], "finite number"),
        ([[SX, lambda t: np.random.default_rng().normal()]], "two values for one time"),
        ([[SX, lambda t: 1j * (t > 1.9)]], "Hermitian, but at t = 1.9"),
        ([[LOWER, np.cos], [LOWER.T, np.sin]], "Hermitian"),
        ([LOWER, [SX, np.cos]], "Hermitian"),
        ([[SX, ([0, 1, 1.5], [0, 1, 0])]], "from t = 0 to 1.5, and so do not cover 0 to 2"),
        ([[SX, ([0.1, 1, 2], [0, 1, 0])]], "do not cover"),
        ([[SX, ([0, 2, 1], [0, 1, 0])]], "must rise"),
        ([[SX, ([0, 1, 2], [0, 1])]], "a value for each"),
        ([[SX, ([0, 1, 2], [0, np.nan, 0])]], "NaN"),
        ([SX, [np.eye(3), np.cos]], r"H\[1\] must be a 2x2"),
        ([[SX, lambda t: 1e70]], "rates must lie between"),
    ],
)
def test_bad_coefficients_are_refused_by_their_cause(H, message):
    with pytest.raises(ts.InputError, match=message):
        run(ts.System(H, LOWER))


@pytest.mark.slow
def test_too_many_slices_are_refused(monkeypatch):
    train = ts.System([[SX, gaussian]], LOWER, period=2)
    with pytest.raises(ts.InputError, match=f"periods take .* the limit is {limits.TICKS:,}"):
        run(train, times=[1e9])
    monkeypatch.setattr(limits, "PIECES", 2000)
    with pytest.raises(ts.InputError, match="too rough"):
        run(ts.System([[SX, lambda t: np.cos(1e6 * t)]], LOWER))
    monkeypatch.setattr(limits, "SLICES", 400)
    with pytest.raises(ts.InputError, match="slices or more, but for this model the limit is 400"):
        run(ts.System([EXCITED, [SX, np.cos]], LOWER), times=[1000])
    with pytest.raises(ts.InputError, match="different slices"):
        run(train, times=np.geomspace(0.1, 10, 900))


@pytest.mark.parametrize("settings", [{"period": 0}, {"period": "x"}, {"accuracy": 0}, {"accuracy": 2}])
def test_bad_settings(settings):
    with pytest.raises(ts.InputError, match=next(iter(settings))):
        run(ts.System([[SX, np.cos]], LOWER, settings.get("period")), accuracy=settings.get("accuracy", 1e-3))


@pytest.mark.parametrize(
    "use",
    [
        lambda system: system.H,
        lambda system: system.steady_state,
        ts.find_schemes,
        lambda system: ts.find_schemes(system, cyclic=False),
        lambda system: ts.Scheme.from_mu(system, [0.5, -0.5]),
        lambda system: ts.Scheme.from_states(system, ["ground", "excited"]),
        lambda system: ts.infidelity_floor(ts.Monitor(system, 0, ["ground"])),
        lambda system: ts.replay(ts.Monitor(system), [1]),
        lambda system: run(system, "steady"),
        lambda system: run(system, times=None, cycles=1),
        lambda system: run(system).stage_statistics(),
    ],
)
def test_what_needs_a_constant_system_says_so(use):
    with pytest.raises(ts.InputError, match=r"needs? a constant system"):
        use(ts.System([SX, [SX, np.cos]], LOWER))


def test_rates_are_withheld_and_tables_still_print():
    found = run(system := ts.System([SX, [SX, np.cos]], LOWER))
    assert "need a constant system" in repr(found.rates())
    assert all("depends on time" in repr(each) for each in (system, found.scheme, found))
