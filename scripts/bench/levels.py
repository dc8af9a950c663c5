"""The jobs that users of more levels run, against QuTiP's `mcsolve`: many times, and two observables."""

import importlib.util
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import trajsim as ts
from bench.timing import Row, best_times, simulation, sized
from trajsim.sampling.arguments import make_spec
from trajsim.sampling.plan import make_plan

FEW = 500  # trajectories of a whole call
PEER_FEW, PEER_MANY = 4, 40  # QuTiP's time is linear in their number, and 500 would take it seconds
METHODS = {"diag": "dense", "adams": "csr", "vern7": "csr", "tsit5": "csr"}  # each with its faster matrices


class Job(NamedTuple):
    H: np.ndarray
    c: list[np.ndarray]
    initial: np.ndarray
    times: np.ndarray
    observables: list[np.ndarray]

    @property
    def settings(self) -> dict[str, Any]:
        """As arguments of `simulate`."""
        return {"initial": self.initial, "times": self.times, "observables": self.observables}


def _lowering(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def atom_in_a_cavity(photons: int, detuning: float = 0.0) -> Job:
    a, sigma = np.kron(_lowering(photons), np.eye(2)), np.kron(np.eye(photons), _lowering(2))
    H, c = a.T @ sigma + a @ sigma.T + 0.6 * (a + a.T), [0.5**0.5 * a, 0.1**0.5 * sigma]
    H += detuning * a.T @ a
    return Job(H, c, np.eye(2 * photons)[1], np.linspace(0, 20, 201), [a.T @ a, sigma.T @ sigma])


def kerr_oscillator(levels: int = 50) -> Job:
    a = _lowering(levels)
    H, c = 0.1 * a.T @ a + 0.025 * a.T @ a.T @ a @ a + 2 * (a + a.T), [1.2**0.5 * a, 0.2**0.5 * a.T]
    return Job(H, c, np.eye(levels)[0], np.linspace(0, 10, 100), [a.T @ a, a + a.T])


JOBS = {f"atom in a cavity, D = {2 * n}": atom_in_a_cavity(n) for n in (2, 5, 10, 16)}
# At resonance half of the propagator is zero, which trajsim makes use of. This shows the speed without that.
JOBS["atom in a detuned cavity, D = 20"] = atom_in_a_cavity(10, 0.3)
JOBS["Kerr oscillator, D = 50"] = kerr_oscillator()


def _ours(job: Job, count: int, **settings: Any) -> Callable[[], Any]:
    """A whole call, from the operators to the means."""
    settings |= job.settings
    return lambda: simulation(ts.Monitor(ts.System(job.H, job.c)), count, **settings)().expect


def _qutip(job: Job, method: str, count: int) -> Callable[[], Any]:
    """`mcsolve` with so many trajectories, or `mesolve` for none."""
    import qutip

    H, *others = (qutip.Qobj(m).to(METHODS[method]) for m in (job.H, *job.c, *job.observables))
    arguments, e_ops = (H, qutip.Qobj(job.initial), job.times, others[:-2]), others[-2:]
    if not count:
        return lambda: qutip.mesolve(*arguments, e_ops=e_ops)
    options = {"method": method, "map": "serial", "progress_bar": False}
    return lambda: qutip.mcsolve(*arguments, e_ops=e_ops, ntraj=count, seeds=1, options=options)


def _race(name: str, job: Job) -> Iterator[Row]:
    few, many = sized(FEW), sized(FEW + 2**16 // len(job.H))
    # A call keeps the records of its first 1,000 trajectories. Further ones have none, as in QuTiP.
    jobs = {"few": _ours(job, few), "few, unkept": _ours(job, few, keep=0), "many": _ours(job, many, keep=0)}
    run = simulation(ts.Monitor(ts.System(job.H, job.c)), few, **job.settings)
    # The exact means are computed once for each run, so each turn checks a new one.
    runs: list[ts.Run] = []
    jobs |= {"run": lambda: runs.append(run()), "check": lambda: runs.pop().check()}
    if peer := importlib.util.find_spec("qutip"):
        trials = best_times({method: _qutip(job, method, 2 * PEER_FEW) for method in METHODS}, 2)
        methods = sorted(trials, key=trials.__getitem__)[:2]  # a short trial may not tell these apart
        jobs |= {(m, count): _qutip(job, m, count) for m in methods for count in (PEER_FEW, PEER_MANY)}
        jobs["mesolve"] = _qutip(job, "adams", 0)
    seconds, result = best_times(jobs, 7), run()
    each = (seconds["many"] - seconds["few, unkept"]) / (many - few)
    note = f"{result.clicks.value[-1]:.1f} jumps each; verdict: {result.check().status}"
    yield Row(f"{name}: each further trajectory", each * 1e6, "us", note)
    yield Row(f"{name}: a whole call with {few}", seconds["few"] * 1e3, "ms")
    if not peer:
        yield Row(f"{name}: against QuTiP", None, "x", "needs QuTiP")
        return
    method = min(methods, key=lambda m: seconds[m, PEER_MANY])
    theirs = (seconds[method, PEER_MANY] - seconds[method, PEER_FEW]) / (PEER_MANY - PEER_FEW)
    whole = seconds[method, PEER_FEW] + theirs * (few - PEER_FEW)
    yield Row(
        f"{name}: each further one, against QuTiP", theirs / each, "x", f"{theirs * 1e3:.2f} ms, {method}"
    )
    yield Row(f"{name}: a whole call, against QuTiP", whole / seconds["few"], "x")
    checking = seconds["check"] / seconds["mesolve"]
    yield Row(f"{name}: checking it, over mesolve", checking, "x", f"{seconds['mesolve'] * 1e3:.0f} ms")


def _peak_megabytes(job: Callable[[], Any]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _memory() -> Row:
    peaks = [_peak_megabytes(_ours(atom_in_a_cavity(4), sized(count))) for count in (2**13, 2**16)]
    note = f"{peaks[0]:.1f} and {peaks[1]:.1f} MB allocated"
    return Row("D = 8, peak memory with eight times the trajectories", peaks[1] / peaks[0], "x", note)


def _planning(stages: int) -> Row:
    """All that comes before the first trajectory, for a monitor that steps through so many oscillators."""
    job = kerr_oscillator(64)
    monitor = ts.Monitor(ts.System(job.H, job.c), [[mu, 0] for mu in np.linspace(0, 0.5, stages)])
    spec = make_spec(monitor, trajectories=FEW, **job.settings)
    seconds = best_times({"plan": lambda: make_plan(spec)}, 3)["plan"]
    note = f"{_peak_megabytes(lambda: make_plan(spec)):.0f} MB allocated"
    return Row(f"D = 64, {stages} stage{'s' * (stages > 1)}: planning", seconds * 1e3, "ms", note)


def rows() -> list[Row]:
    races = [row for name, job in JOBS.items() for row in _race(name, job)]
    return [*races, _memory(), _planning(1), _planning(sized(64))]
