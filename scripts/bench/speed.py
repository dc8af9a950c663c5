"""The cost of a jump: against the scalar sampler, and with each feature."""

import os
import statistics
import subprocess
import sys
from functools import partial

import llvmlite.binding as llvm

import trajsim as ts
from bench.scalar import mean_infidelity
from bench.timing import JUMPS, NAMES, SCHEMES, Row, at_least, at_most, best_times, simulation

COUNT, SCALAR_COUNT = 2**20, 2**16
HASWELL = "+64bit,+avx,+avx2,+bmi,+bmi2,+cmov,+cx16,+f16c,+fma,+lzcnt,+movbe,+popcnt,+sse4.2,+xsave"


def _against_scalar() -> dict[str, tuple[float, float]]:
    """Nanoseconds a jump, for trajsim and for the scalar sampler."""
    jobs = {}
    for name in NAMES:
        jobs[name, "vector"] = simulation(SCHEMES[name], COUNT, cycles=JUMPS // 2)
        jobs[name, "scalar"] = partial(mean_infidelity, SCHEMES[name], SCALAR_COUNT, JUMPS)
        run, scalar = jobs[name, "vector"](), jobs[name, "scalar"]()
        if run.check().status != "pass" or abs(scalar[0] / run.predicted[1] - 1) > 0.02:
            raise SystemExit(f"{name}: a sampler disagrees with the prediction")
    each = {key: seconds * 1e9 / JUMPS for key, seconds in best_times(jobs).items()}
    return {name: (each[name, "vector"] / COUNT, each[name, "scalar"] / SCALAR_COUNT) for name in NAMES}


def _mean_ratio(costs: dict[str, tuple[float, float]]) -> float:
    return statistics.geometric_mean(scalar / vector for vector, scalar in costs.values())


def _without_avx512() -> list[Row]:
    if not llvm.get_host_cpu_features().get("avx2"):
        return []
    environment = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": HASWELL}
    ratio = float(subprocess.check_output([sys.executable, "-m", "bench.speed"], env=environment))
    return [at_least("the same, both compiled for Haswell", ratio, 4)]


def _features() -> list[Row]:
    """Each cost is per event, over that of the same number of events without the feature."""
    count, three = 2**19, ts.find_schemes(SCHEMES[0].qubit, states=3)
    flaws = {
        "efficiency 0.9": ts.Imperfections(0.9),
        "five imperfections": ts.Imperfections(0.9, 1e-3, 0.01, 0.01, 1e-3),
    }
    jobs = {(name, "plain"): simulation(SCHEMES[name], count, cycles=9) for name in NAMES}
    jobs |= {
        (name, "splitting"): simulation(SCHEMES[name], count, cycles=9, estimator="splitting")
        for name in NAMES
    }
    jobs |= {(scheme.name, "three"): simulation(scheme, count, cycles=6) for scheme in three}
    jobs |= {
        (name, "flawed"): simulation(SCHEMES["half"], count, cycles=9, imperfections=flaws[name])
        for name in flaws
    }
    seconds = best_times(jobs, 5)

    def mean(kind: str) -> float:
        return statistics.geometric_mean(value for key, value in seconds.items() if key[1] == kind)

    rows = [at_most("three states over two, geometric means", mean("three") / mean("plain"), 1.3)]
    for name in NAMES:
        rows.append(
            at_most(f"splitting over plain, {name}", seconds[name, "splitting"] / seconds[name, "plain"], 2.5)
        )
    for name in flaws:
        more_events = jobs[name, "flawed"]().stage_statistics().waits.sum() / (18 * count)
        rows.append(
            at_most(
                f"{name} over ideal, half",
                seconds[name, "flawed"] / more_events / seconds["half", "plain"],
                3,
            )
        )
    return rows


def rows() -> list[Row]:
    costs = _against_scalar()
    threads = best_times({n: simulation(SCHEMES["half"], 4 * COUNT, cycles=10, threads=n) for n in (1, 2)})
    small = best_times({0: simulation(SCHEMES["half"], 1000, cycles=10)}, 50)[0]
    return [
        *(
            at_least(
                f"{name} against scalar", scalar / vector, 5, f"({vector:.1f} ns, {scalar:.0f} ns a jump)"
            )
            for name, (vector, scalar) in costs.items()
        ),
        at_least("their geometric mean", _mean_ratio(costs), 10),
        *_without_avx512(),
        at_least("two threads against one", threads[1] / threads[2], 1.9),
        at_most("a warm call with 1,000 trajectories", small * 1e3, 5, " ms"),
        *_features(),
    ]


if __name__ == "__main__":
    print(_mean_ratio(_against_scalar()))
