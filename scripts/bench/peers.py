"""The time clock against QuTiP and dynamiqs, which simulate the same job on qubit ⊗ memory."""

from collections.abc import Callable
from importlib.metadata import version

import numpy as np

from bench.timing import SCHEMES, Row, at_least, best_times, simulation
from trajsim.errors import import_extra

HALF = SCHEMES["half"]
TIMES = np.linspace(0, 40, 41)
COUNTS = {"trajsim": 2**20, "qutip": 1000, "dynamiqs": 1000}
COMPARED = slice(1, 4)  # the times at which 1,000 trajectories resolve the mean

Sampler = Callable[[], np.ndarray]


def _model() -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray]:
    """The Hamiltonian, the jump operators, the infidelity and the initial ket."""
    memory = np.eye(2)

    def moving(operators: np.ndarray, shift: int) -> list[np.ndarray]:
        return [np.kron(op, np.outer(memory[(k + shift) % 2], memory[k])) for k, op in enumerate(operators)]

    hamiltonians = (HALF.generators - HALF.generators.conj().swapaxes(1, 2)) / 2j
    misses = np.eye(2) - np.einsum("ki,kj->kij", HALF.states, HALF.states.conj())
    start = np.kron([0, 1 + 0j], memory[0])[:, None]
    return sum(moving(hamiltonians, 0)), moving(HALF.jump_operators[:, 0], 1), sum(moving(misses, 0)), start


def _qutip() -> Sampler:
    qutip = import_extra("qutip", "bench", "The benchmark")
    hamiltonian, jumps, miss, start = _model()
    hamiltonian, miss, start, *jumps = (qutip.Qobj(m).to("dense") for m in (hamiltonian, miss, start, *jumps))
    options = {"method": "diag", "map": "serial", "progress_bar": False}
    settings = {"e_ops": [miss], "ntraj": COUNTS["qutip"], "seeds": 1, "options": options}
    return lambda: qutip.mcsolve(hamiltonian, start, TIMES, jumps, **settings).expect[0].real


def _dynamiqs() -> Sampler:
    dq, jax, roots = (
        import_extra(name, "bench", "The benchmark") for name in ("dynamiqs", "jax", "optimistix")
    )
    dq.set_precision("double")
    hamiltonian, jumps, miss, start = _model()
    keys = jax.random.split(jax.random.key(1), COUNTS["dynamiqs"])
    method = dq.method.Event(root_finder=roots.Newton(rtol=1e-5, atol=1e-5))
    settings = {"exp_ops": [miss], "method": method, "save_states": False, "nmaxclick": 40}
    return lambda: np.array(
        dq.jssesolve(hamiltonian, jumps, start, TIMES, keys, **settings).mean_expects()[0].real
    )


def rows() -> list[Row]:
    simulate = simulation(HALF, COUNTS["trajsim"], times=TIMES)
    run = simulate()
    samplers = {"trajsim": lambda: simulate().infidelity, "qutip": _qutip(), "dynamiqs": _dynamiqs()}
    rates = {name: COUNTS[name] / seconds for name, seconds in best_times(samplers, 7).items()}
    table = []
    for name, sample in samplers.items():
        stderr = run.stderr[COMPARED] * np.sqrt(run.trajectories / COUNTS[name])
        sigmas = np.max(abs(sample() - run.predicted)[COMPARED] / stderr)
        measured = f"{rates[name]:,.0f} trajectories/s, {sigmas:.1f} sigma from exact"
        table.append((f"{name} {version(name)}", measured, "< 4 sigma", bool(sigmas < 4)))
    return [
        *table,
        at_least("against QuTiP mcsolve", rates["trajsim"] / rates["qutip"], 1500),
        ("against dynamiqs jssesolve", f"{rates['trajsim'] / rates['dynamiqs']:,.0f}x", "", True),
    ]
