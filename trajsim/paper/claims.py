"""What the paper says, claim by claim, beside what trajsim computes. Only printed values are typed in."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from trajsim.errors import MissingExtraError
from trajsim.inputs.tolerances import RECOMPUTED
from trajsim.paper.computed import NAMES, STARTS, along, by_entropy, epsilon_0, schemes_at, smooth_sweep
from trajsim.paper.figures import Rows
from trajsim.physics.operators import bloch_to_ket
from trajsim.physics.schemes.scheme import Scheme
from trajsim.search.cycles.groebner import QuotientRing
from trajsim.search.sweep import Sweep
from trajsim.tables import Table, Tabular, to_json_data

_TITLE = (
    'Karasik and Wiseman, "Tracking an open quantum system using a finite state machine: stability analysis"'
)
_FORMULA = 1e-8  # how nearly a formula must agree, relatively: the eight digits that the report prints
_MARKS = {True: "yes", False: "NO", None: "not checked"}
_DRIVE, _WEAK = 0.1, 0.001  # the values of ε for a claim about any drive, and for one about ε → 0
_TRIED = 60  # starts, for a claim about R1 from some start
_FIT = 1e-3  # the relative accuracy of a coefficient that is fitted to computed values
_TABLE_DRIVE = 0.15  # of Table I
_VANISHING = 1e-6  # bits. At ε = 0.001 an entropy is either far below this or above 1
_COLUMNS = ("total_angle", "angle_1", "angle_2", "angle_3", "entropy")
_PRINTED_TABLE = (
    ("235.489", "115.323", "2.42085", "0.0313546", "0.020"),
    ("221.528", "109.238", "3.5805", "0.0390626", "0.023"),
    ("189.578", "94.7316", "5.87493", "0.0575965", "0.026"),
    ("26.9345", "0.654795", "12.8124", "5.30314", "0.466"),
    ("14.2435", "1.6635", "5.45759", "2.77901", "1.171"),
    ("13.0614", "3.06505", "1.4863", "3.46569", "1.299"),
)


@dataclass(frozen=True)
class Claim:
    """One statement of the paper beside what trajsim computes.

    Attributes:
        where: The section, figure or table.
        claim: What is stated, in a few words.
        printed: The paper's value.
        computed: Ours.
        agrees: Whether they agree, or None if the claim could not be checked.
    """

    where: str
    claim: str
    printed: str
    computed: float | str
    agrees: bool | None


def rounded(where: str, claim: str, printed: str, computed: float) -> Claim:
    """A decimal agrees if it is less than one unit of its last digit off: the paper rounds and truncates."""
    unit = 10.0 ** int(Decimal(printed).as_tuple().exponent)
    return Claim(where, claim, printed, float(computed), bool(abs(computed - float(printed)) < unit))


def exact(where: str, claim: str, printed: float, computed: float, tolerance: float = _FORMULA) -> Claim:
    """A fraction or the value of a formula, which must agree to the computation's relative `tolerance`."""
    agrees = abs(computed - printed) <= tolerance * abs(printed)
    return Claim(where, claim, f"{printed:.8g}", float(computed), bool(agrees))


def worded(where: str, claim: str, printed: object, computed: object) -> Claim:
    """A count, a name or an order."""
    return Claim(where, claim, str(printed), str(computed), printed == computed)


@dataclass(frozen=True, repr=False)
class Report(Tabular):
    """What `reproduce` found and wrote. It prints as a table.

    Attributes:
        claims: The paper's claims, each a `Claim`.
        deviations: For each Monte Carlo point in the figures, its distance from the curve in standard errors.
        left_out: The number of points that could not be resolved.
        seed: The seed of the Monte Carlo points.
        folder: Where the files are.
        files: Their names.
    """

    claims: Sequence[Claim]
    deviations: Sequence[float]
    left_out: int
    seed: int
    folder: Path
    files: Sequence[str]

    def to_dict(self) -> dict[str, Any]:
        """Everything as strict JSON data."""
        return dict(to_json_data(asdict(self) | {"folder": str(self.folder)}))

    def _table(self) -> Table:
        rows = []
        for c in self.claims:
            computed = c.computed if isinstance(c.computed, str) else f"{c.computed:.8g}"
            rows.append([c.where, c.claim, c.printed, computed, _MARKS[c.agrees]])
        marks, sizes = [claim.agrees for claim in self.claims], [abs(x) for x in self.deviations]
        notes = [
            f"{marks.count(True)} of {len(marks)} claims agree and {marks.count(False)} do not. "
            "A decimal agrees if it is off by less than one unit of its last digit.",
            f"Monte Carlo (seed {self.seed}): {sum(x <= 2 for x in sizes)} of {len(sizes)} points are "
            f"within 2 standard errors of their curves, the farthest at {max(sizes, default=0):.1f}. "
            f"Left out as unresolved: {self.left_out}.",
            f"The figures and their data are in {self.folder}",
        ]
        return Table(_TITLE, ["where", "claim (gamma = 1)", "printed", "computed", "agrees"], rows, notes)


def all_claims() -> list[Claim]:
    """In the paper's order."""
    two, three = smooth_sweep(2), smooth_sweep(3)
    claims = [*_general(), *_two_state_ensembles(two), *_two_state_stability(two), *_rates(two)]
    claims += [*_three_state_ensembles(three), *_table_entries(), *_three_state_stability(two, three)]
    return [*claims, *appendix()]


def _general() -> Iterator[Claim]:
    """The general formulas, evaluated for resonance fluorescence."""
    half, low = schemes_at(_DRIVE)["half"], schemes_at(_DRIVE)["nu-"]
    eta = np.linalg.norm(low.bloch - low.system.steady_bloch, axis=1)
    held, other = low.eigenvalues.real.T
    yield exact("II", "p_1 = eta_1/(eta_1 + eta_2); nu-, eps = 0.1", eta[0] / eta.sum(), low.probabilities[0])
    yield exact("III B", "C = prod Re lambda_e/Re lambda_o; nu-, eps = 0.1", (held / other).prod(), low.C)
    factor = abs(half.Q[0, 1, 1]) ** 2
    yield exact("III B", "an odd jump gives the factor |Q_22|^2; half", factor, half.stage_factors[0])
    formula = abs(half.Q[:, 1, 1].prod()) / (2 * half.eigenvalues[:, 1].real.prod())
    yield exact("III C", "C = prod Q_22/(2^n prod Re lambda_o), n = 1; half", formula, half.C)
    yield exact("III D", "share of states whose fidelity falls in a stable stage", 0, _falling_share(half))
    yield exact("IV", "b_z in the Bloch equation", 1, low.system.b[2])
    formula = 2 * _DRIVE / (1 + 2 * _DRIVE**2)
    yield exact("IV", "steady y = 2 eps/(1 + 2 eps^2); eps = 0.1", formula, low.system.steady_bloch[1])


def _two_state_ensembles(sweep: Sweep) -> Iterator[Claim]:
    """Section IV A: the oscillators and the entropies."""
    schemes = schemes_at(_DRIVE)
    yield exact("IV A", "mu_1 of half", 1 / 2, schemes["half"].mu[0].real)
    for name, sign in (("nu+", 1), ("nu-", -1)):
        printed = math.sqrt((1 + sign * math.sqrt(1 - 16 * _DRIVE**2)) / 8)
        yield exact("IV A", f"Im mu_1 of {name}; eps = 0.1", printed, schemes[name].mu[0].imag)
    yield exact("IV A", "largest eps with nu+ and nu-", 1 / 4, sweep["nu-"].folds[0])
    yield exact("IV A", "entropy of half", 1, schemes["half"].entropy)
    for subject, entropy, printed in (
        ("h of nu-", lambda scheme: scheme.entropy, -48),
        ("S of the steady state", lambda scheme: scheme.system.entropy, 6),
    ):
        constant, leading, following = _series(entropy)
        yield exact("IV A", f"{subject}: term in eps^4 log2(eps)", -4, leading, _FIT)
        yield exact("IV A", f"{subject}: term in eps^4", math.log2(10), constant, _FIT)
        yield exact("IV A", f"{subject}: term in eps^6 log2(eps)", printed, following, _FIT)


def _two_state_stability(sweep: Sweep) -> Iterator[Claim]:
    """Section IV B: eigenvalues, C and the bounds on a jump."""
    half, low = schemes_at(_DRIVE)["half"], schemes_at(_DRIVE)["nu-"]
    yield exact("IV B", "Re lambda_e of half", 1 / 8, half.eigenvalues[0, 0].real)
    yield exact("IV B", "Re lambda_o of half", 5 / 8, half.eigenvalues[0, 1].real)
    yield exact("IV B", "C of half", 1 / 25, half.C)
    formula = abs(low.mu[0]) ** 4 / (4 * low.eigenvalues[:, 1].real.prod())
    yield exact("IV B", "C = |mu|^4/(4 prod Re lambda_o); nu-, eps = 0.1", formula, low.C)
    counts = {int((~scheme.stable_stages).sum()) for scheme in sweep["nu-"].schemes}
    yield worded("IV B", "unstable stages of nu-, at every eps", "1", " or ".join(map(str, sorted(counts))))
    yield rounded("IV B", "eps_0, where a stage of nu+ turns unstable", "0.243", epsilon_0())
    yield rounded("IV B", "lambda_min of half", "0.043", half.lambda_min[0])
    yield rounded("IV B", "lambda_max of half", "1.46", half.lambda_max[0])
    yield exact("IV B", "B of half", 1 / 4, half.B[0])
    above = min(int((scheme.lambda_min < scheme.B).sum()) for scheme in sweep["nu-"].schemes)
    yield worded("Fig. 8", "jumps of nu- with B > lambda_min, at every eps", 2, above)


def _rates(sweep: Sweep) -> Iterator[Claim]:
    """Section IV B: R and R1."""
    half = schemes_at(_DRIVE)["half"]
    yield exact("IV B", "R of half", math.log(5) / 4, half.R)
    yield exact("IV B", "the mean infidelity decays in time at the rate R; half", half.R, half.mean_rate)
    weak, weaker = (schemes_at(epsilon)["nu-"] for epsilon in (2 * _WEAK, _WEAK))
    power = math.log2(weak.R / math.log(weak.C) / (weaker.R / math.log(weaker.C)))
    yield exact("IV B", "power of eps in R/ln(C) of nu-, as eps -> 0", 4, power, _FIT)
    for where, quantity in (("Fig. 6", "C"), ("Fig. 7", "R")):
        orders = {
            " > ".join(sorted(NAMES, key=lambda name: -getattr(sweep[name].schemes[n], quantity)))
            for n in range(len(sweep["nu-"].schemes))
        }
        found = " or ".join(sorted(orders))
        yield worded(where, f"order of {quantity}, at every eps", "half > nu+ > nu-", found)
    pairs = [(plus, schemes_at(plus.system.epsilon)["half"]) for plus in along(sweep["nu+"])[::-6]]
    for word, sign in (("above", 1), ("below", -1)):
        starts = sum(all(sign * (a.R1(ket) - b.R1(ket)) > 0 for a, b in pairs) for ket in _all_over(_TRIED))
        claim = f"starts with R1 of nu+ {word} half at all of {len(pairs)} eps"
        yield Claim("IV B", claim, "some", f"{starts} of {_TRIED}", starts > 0)
    leaders = {max(NAMES, key=lambda name: schemes_at(_WEAK)[name].R1(start)) for start in STARTS}
    claim = f"largest R1 as eps -> 0; {len(STARTS)} starts, eps = {_WEAK:g}"
    yield worded("IV B", claim, "nu-", " or ".join(sorted(leaders)))


def _all_over(count: int) -> np.ndarray:
    """Kets that cover the sphere evenly, along a Fibonacci spiral."""
    z, angle = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * math.pi * (3 - math.sqrt(5))
    across = np.sqrt(1 - z**2)
    return bloch_to_ket(np.column_stack([across * np.cos(angle), across * np.sin(angle), z]))


def _falling_share(scheme: Scheme) -> float:
    """The share of states whose F falls while waiting: ln(1 - F) has the slope |J psi|^2 - 2 Re lambda_o."""
    hazard = (abs(_all_over(20_000) @ scheme.jump_operators[0, 0].T) ** 2).sum(axis=1)
    return round(float(np.mean(hazard > 2 * scheme.eigenvalues[0, 1].real)), 3)


def _series(entropy: Callable[[Scheme], float]) -> np.ndarray:
    """The coefficients of eps^4, eps^4 log2(eps) and eps^6 log2(eps), fitted with the terms up to eps^10."""
    drives = np.linspace(0.004, 0.03, 14)
    terms = np.column_stack([drives ** (2 * n) * np.log2(drives) ** m for n in range(4) for m in (0, 1)])
    values = [entropy(schemes_at(epsilon)["nu-"]) / epsilon**4 for epsilon in drives]
    sizes = abs(terms).max(axis=0)
    return (np.linalg.lstsq(terms / sizes, values)[0] / sizes)[[0, 1, 3]]


def _three_state_ensembles(sweep: Sweep) -> Iterator[Claim]:
    """Section IV C: how many schemes there are, and their entropies."""
    for (count, printed), fold in zip(((8, "0.183"), (6, "0.247"), (2, "0.282")), sweep.folds, strict=True):
        yield rounded("IV C", f"largest eps with {count} three-state schemes", printed, fold)
    for where, epsilon, count in (("Fig. 9", 0.27, 2), ("Fig. 10", 0.23, 6), ("Fig. 11", 0.18, 8)):
        yield worded(where, f"three-state schemes at eps = {epsilon}", count, len(schemes_at(epsilon, 3)))
    weak = np.array([scheme.entropy for scheme in schemes_at(0.001, 3)])
    yield worded("IV C", "schemes with h -> 0; below 1e-6 at eps = 0.001", 4, int((weak < _VANISHING).sum()))
    others = weak[weak >= _VANISHING]
    yield rounded("IV C", "limit of h for the others; mean at eps = 0.001", "1.2", others.mean())

    schemes = schemes_at(_TABLE_DRIVE, 3)
    single = [group[0] for group in by_entropy(schemes) if len(group) == 1]
    planar = sum(bool(abs(scheme.bloch[:, 0]).max() < RECOMPUTED) for scheme in single)
    yield worded("IV C", "unpaired schemes in the plane x = 0; eps = 0.15", len(single), planar)
    falling = sum(bool((np.diff(scheme.probabilities) < 0).all()) for scheme in schemes)
    yield worded("IV C", "cycles in order of falling probability; eps = 0.15", len(schemes), falling)


def _three_state_stability(two: Sweep, three: Sweep) -> Iterator[Claim]:
    """Sections IV D and V: unstable stages, and mean-square stability."""
    schemes = [scheme for branch in three for scheme in along(branch)]
    most = max(int((~one.stable_stages).sum()) for one in schemes)
    yield worded("IV D", "most unstable stages in a cycle", 1, most)
    contrary = [one for one in schemes if not np.delete(one.stable_stages, one.probabilities.argmin()).all()]
    others = [one.system.epsilon or 0.0 for one in contrary]
    found = f"not at eps = {min(others):.3f}" if others else "always"
    yield worded("IV D", "the unstable stage has the least probable state", "always", found)
    stable = sum(all(scheme.C < 1 for scheme in along(branch)) for branch in [*two, *three])
    yield worded("V", "schemes of 2 or 3 states with C < 1 at every eps", 11, stable)


def table() -> Rows:
    """Table I. The paper starts each cycle at a stage of its own, so take the rotation nearest to its row."""
    rows = []
    for printed, group in zip(_PRINTED_TABLE, by_entropy(schemes_at(_TABLE_DRIVE, 3)), strict=True):
        scheme = group[0]
        rotations = np.array([np.roll(scheme.angles, -k) for k in range(3)])
        first = int(abs(rotations - np.array(printed[1:4], float)).sum(axis=1).argmin())
        row = dict(zip(_COLUMNS, (scheme.total_angle, *rotations[first], scheme.entropy), strict=True))
        names = " ".join(one.name for one in group)
        rows.append(row | {"C": scheme.C, "stage_of_angle_1": first, "schemes": names})
    return rows


def _table_entries() -> Iterator[Claim]:
    """Each number of Table I."""
    for n, (printed, row) in enumerate(zip(_PRINTED_TABLE, table(), strict=True), start=1):
        for column, text in zip(_COLUMNS, printed, strict=True):
            yield rounded("Table I", f"row {n}, {column.replace('_', ' ')}", text, row[column])


def appendix() -> Iterator[Claim]:
    """The multiplication matrix of Appendix B's example. It needs python-flint."""
    where, claim, printed = "App. B", "last row of m_x", "0 0 0 1 1 0"
    try:
        ring = QuotientRing(2, lambda x, y: [x**2 - y**2 + x * y, x**2 * y + y - 1])
    except MissingExtraError:
        yield Claim(where, claim, printed, "needs trajsim[exact]", None)
    else:
        last_row = ring.multiplication(ring.variables[0]).tolist()[-1]
        yield worded(where, claim, printed, " ".join(map(str, last_row)))
