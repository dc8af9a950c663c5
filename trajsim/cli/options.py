"""The table of options. Each is a flag and, under the same name, a key of a run file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from trajsim.cli.values import readers as read

_LIST_READERS = (read.times, read.array, read.oscillators, read.state, read.states, read.by_detector)


@dataclass(frozen=True)
class Option:
    """A flag, with the reader of its value."""

    name: str
    read: Callable[[Any], Any]
    metavar: str  # empty for a switch
    help: str
    default: str | None = None  # as it would be typed
    adds_up: bool = False  # whether a repeated flag adds to the earlier ones

    @property
    def flag(self) -> str:
        """As it is typed, such as --dark-rate."""
        return "--" + self.name.replace("_", "-")

    @property
    def takes_list(self) -> bool:
        """Whether its value may go on in the words that follow."""
        return self.adds_up or self.read in (*_LIST_READERS, read.labels)


def _swept(option: Option, reader: Callable[[Any], list[Any]], **changes: Any) -> Option:
    """The same option where a command takes several values of it."""
    return replace(option, read=reader, metavar="LIST", adds_up=True, **changes)


_EPSILON = Option("epsilon", read.real, "X", "Rabi frequency over decay rate", "0.1")
EPSILONS = _swept(_EPSILON, read.sweep, help=f"{_EPSILON.help}: one, a list, or start:stop:count")
SYSTEM = (
    Option("gamma", read.real, "X", "decay rate", "1"),
    Option("detuning", read.real, "X", "detuning of the drive, a rate like gamma", "0"),
    Option("H", read.array, "MATRIX", "Hamiltonian of your own system, of 2 to 64 levels"),
    Option("c", read.array, "MATRIX", "its jump operator, or a list of them"),
)
_PULSES = (
    Option(
        "pulses",
        read.pulses,
        "TABLES",
        "terms that depend on time, as '{H=..., shape=...}' or [[pulses]] tables",
    ),
    Option("period", read.real, "X", "time after which the pulses repeat"),
)
ACCURACY = Option("accuracy", read.real, "X", "of the mean state, if there are pulses", "1e-6")

SEARCH = (
    Option("states", read.whole, "K", "number of states: 2 to 6 in a cycle, else up to 64", "2"),
    Option("method", read.name, "NAME", "search for schemes: fast, or groebner (exact)", "fast"),
    Option("non_cyclic", read.switch, "", "search for ensembles that need not be cycles (always, if D > 2)"),
    Option("search_starts", read.whole, "N", "random starts of that search (default: up to 200)"),
    Option("search_timeout", read.seconds, "SECONDS", "its time limit (default: 60, and none for cycles)"),
)
_SCHEME = Option(
    "scheme",
    read.name,
    "NAME",
    "a name or index from 'trajsim schemes'; direct for direct detection; cycle to insist that --mu "
    "closes a cycle (default: half, or else index 0)",
)
SCHEMES = _swept(_SCHEME, read.names, help="names or indices from 'trajsim schemes'", default="all")
_ENSEMBLE = Option(
    "ensemble", read.states, "LIST", "the pure states of a realisable ensemble, whose monitor is then built"
)
_TOLERANCE = Option("tolerance", read.real, "X", "how far each of its kets may move (default: by its digits)")
_STAGES = Option(
    "stages", read.stages, "TABLES", "any monitor, as '{mu=0.5, duration=2}, {...}', or as [[stages]] tables"
)
DESCRIBED_MONITOR = (_ENSEMBLE, _TOLERANCE, _STAGES)
_CYCLIC_MONITOR = (
    Option("mu", read.oscillators, "LIST", "your own oscillator settings, one a stage"),
    Option("targets", read.states, "LIST", "states to measure the fidelity against, one a stage"),
)

INITIAL = Option(
    "initial",
    read.state,
    "STATE",
    "excited, ground, +x ... -z, 'level N', steady, mixed, random, a ket [ground, excited, ...], a Bloch "
    "vector or a density matrix",
    "excited",
)
INITIALS = _swept(INITIAL, read.state_group, help="initial states, each as for 'trajsim run'")
TRAJECTORIES = Option("trajectories", read.whole, "N", "number of trajectories", "1e6")
CYCLES = Option("cycles", read.whole, "N", "the jump clock: report every click of N cycles", "10")
SEED = Option("seed", read.whole, "N", "0 to 2^64-1 (default: drawn at random, and reported)")
TIMES = Option("times", read.times, "LIST", "the time clock: start:stop:count or a list")
STAGE = Option("stage", read.whole, "K", "stage in which the monitor starts", "0")
_ESTIMATOR = Option("estimator", read.name, "NAME", "plain, or splitting for deep convergence", "plain")
_KEEP = Option("keep", read.whole_or_all, "N", "trajectories whose every jump is recorded, or all", "1000")
_OBSERVABLES = Option(
    "observables", read.observables, "LIST", "any of sx, sy, sz, sigma, excited, or NAME=MATRIX", adds_up=True
)

_EFFICIENCY = Option(
    "efficiency", read.by_detector, "X", "share of the photons that is detected: one, or one a detector"
)
EFFICIENCIES = _swept(
    _EFFICIENCY,
    read.efficiencies,
    help="one a row: a number, a list, or start:stop:count. A row by detector is written [[0.9, 0.8]]",
)
OTHER_IMPERFECTIONS = (
    Option("dark_rate", read.by_detector, "X", "rate of dark counts: in all, or one a detector"),
    Option("amplitude_error", read.real, "X", "relative error of the oscillator's amplitude"),
    Option("phase_error", read.real, "X", "error of the oscillator's phase, in radians"),
    Option("dephasing", read.real, "X", "rate of unobserved dephasing"),
    Option("delay", read.real, "X", "time from a click until the oscillator follows"),
    Option("dead_time", read.by_detector, "X", "time after a click in which all, or each, are blind"),
    Option("unmonitored", read.array, "MATRIX", "an unobserved jump operator, or a list of them"),
)
IMPERFECTIONS = (_EFFICIENCY, *OTHER_IMPERFECTIONS)

CLICK_FILE = (
    Option("unit", read.real, "X", "the model's time for one unit of the file's, such as 1e-12"),
    Option("channels", read.labels, "LIST", "the file's labels, in the order of the detectors"),
    Option("origin", read.origin, "T", "the file's time at which t = 0, or first"),
)
CLICK_STATISTICS = (
    Option("start", read.real, "T", "of a result file: use the clicks from this time on"),
    Option("stop", read.real, "T", "and up to this one"),
    Option("window", read.real, "T", "count in windows of this length (default: records, if 100 or more)"),
    Option("weights", read.times, "LIST", "what a click of each detector counts, such as 1,-1"),
    Option("g2", read.times, "EDGES", "bins of g2, as start:stop:count (default: up to 5 mean waits)"),
    Option("detectors", read.times, "A,B", "g2 from detector A to B (default: all clicks together)"),
    Option("waits", read.times, "EDGES", "bins of the waits (default: up to 5 mean waits)"),
)

THREADS = Option("threads", read.whole, "N", "number of threads (default: all cores)")
_EXECUTION = (
    THREADS,
    Option("scheduler", read.text, "ADDRESS", "run on the Dask cluster at tcp://HOST:PORT"),
    Option("target_error", read.real, "X", "stop once every point has this relative error"),
    Option("timeout", read.seconds, "SECONDS", "stop after this long, such as 90, 15min or 2h"),
)

OUT = Option("out", read.path, "FILE.h5", "result file; the same command resumes or extends it")
OVERWRITE = Option("overwrite", read.switch, "", "replace an existing file", "false")
JSON = Option("json", read.switch, "", "print the results as JSON", "false")
QUIET = Option("quiet", read.switch, "", "show no progress and no notes", "false")

RUN = {
    "system": (_EPSILON, *SYSTEM, *_PULSES),
    "monitor": (_SCHEME, *SEARCH, *_CYCLIC_MONITOR, *DESCRIBED_MONITOR),
    "sampling": (
        INITIAL,
        STAGE,
        TRAJECTORIES,
        CYCLES,
        TIMES,
        SEED,
        _ESTIMATOR,
        _KEEP,
        _OBSERVABLES,
        ACCURACY,
    ),
    "imperfections": IMPERFECTIONS,
    "execution": _EXECUTION,
    "output": (OUT, OVERWRITE, JSON, QUIET),
}
RUN_FILE_KEYS = [option.name for group in RUN.values() for option in group]
