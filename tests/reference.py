"""Slow, obvious versions of what the kernel does."""

import functools
import math

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

import trajsim as ts

SIGMA = np.array([[0, 1], [0, 0]], complex)
SX, SY, SZ = SIGMA + SIGMA.T, np.array([[0, 1j], [-1j, 0]]), np.diag([-1.0 + 0j, 1])
NAMES = ["half", "nu+", "nu-"]


@functools.cache
def scheme(name, epsilon=0.1, gamma=1.0, states=2):
    return ts.find_schemes(ts.resonance_fluorescence(epsilon, gamma=gamma), states=states)[name]


def philox(counter, key):
    (a, b, c, d), (k0, k1) = counter, key
    for _ in range(10):
        (p_high, p_low), (q_high, q_low) = divmod(a * 0xD2511F53, 2**32), divmod(c * 0xCD9E8D57, 2**32)
        a, b, c, d = q_high ^ b ^ k0, q_low, p_high ^ d ^ k1, p_low
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return a, b, c, d


def uniforms(seed, index, draw):
    a, b, c, d = philox((index % 2**32, index >> 32, draw % 2**32, draw >> 32), (seed % 2**32, seed >> 32))
    return tuple((((high << 32 | low) >> 12) + 0.5) / 2**52 for high, low in ((a, b), (c, d)))


def laboratory(monitor, flaws=None):
    """For each stage: its Hamiltonian and its channels as (operator, detected), from the definitions."""
    flaws = flaws or ts.Imperfections()
    stages = []
    for settings in monitor.oscillators * (1 + flaws.amplitude_error) * np.exp(1j * flaws.phase_error):
        pairs = list(zip(monitor.qubit.operators, settings, strict=True))
        hamiltonian = monitor.qubit.H - 0.5j * sum(np.conj(mu) * c - mu * c.conj().T for c, mu in pairs)
        channels = [(flaws.efficiency, c + mu * np.eye(2), True) for c, mu in pairs]
        channels += [(1 - flaws.efficiency, c + mu * np.eye(2), False) for c, mu in pairs]
        channels += [(flaws.dark_rate, np.eye(2), True), (flaws.dephasing / 2, SZ, False)]
        channels += [(1, operator, False) for operator in flaws.unmonitored]
        stages.append((hamiltonian, [(math.sqrt(rate) * op, seen) for rate, op, seen in channels if rate]))
    return stages


def trajectory(stages, ket, stage, seed, index, events):
    """Rows (wait, channel, stage, state before, state after). `stages` holds (generator, channels)."""
    rows = []
    for draw in range(1, events + 1):
        generator, channels = stages[stage]
        eta, pick = uniforms(seed, index, draw)
        if len(channels) == 1 and channels[0][1]:  # no channel to pick, so a draw serves two events
            eta = uniforms(seed, index, (draw + 1) // 2)[1 - draw % 2]

        def excess(time, generator=generator, ket=ket, eta=eta):
            return np.linalg.norm(expm(-generator * time) @ ket) ** 2 - eta

        late = 1e-3 / np.trace(generator).real
        while excess(late) > 0:
            late *= 4
        wait = brentq(excess, 0, late, xtol=1e-300, rtol=1e-15)
        before = expm(-generator * wait) @ ket / math.sqrt(eta)
        rates = np.cumsum([np.linalg.norm(operator @ before) ** 2 for operator, _ in channels])
        channel = int(np.searchsorted(rates, pick * rates[-1]))
        operator, detected = channels[channel]
        ket = operator @ before / np.linalg.norm(operator @ before)
        stage = (stage + detected) % len(stages)
        rows.append((wait, channel, stage, before, ket))
    return tuple(map(np.array, zip(*rows, strict=True)))


def with_generators(stages):
    return [(1j * h + sum(op.conj().T @ op for op, _ in channels) / 2, channels) for h, channels in stages]


def distance(kets, others):
    """The sine of the angle between unit kets, whatever their phases."""
    return abs(kets[..., 0] * others[..., 1] - kets[..., 1] * others[..., 0])


def assert_within(measured, stderr, exact, sigmas=4.5):
    excess = abs(measured - exact) - sigmas * np.asarray(stderr)
    assert np.all(excess <= 1e-8), f"{measured} +- {stderr} against {exact}"
