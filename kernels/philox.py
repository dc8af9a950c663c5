"""Philox4x32-10 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3").

The numbers depend on (seed, trajectory, draw) alone, so any trajectory can be computed anywhere.
"""

import numpy as np

from trajsim.kernels.compiler import inline
from trajsim.kernels.vectors import Bits, Real
from trajsim.kernels.vmath import integer_bits, unit_interval

_WORD = 0xFFFFFFFF


@inline
def philox(low: Bits, high: Bits, key: np.uint64) -> tuple[Bits, Bits]:
    """Encrypt the counter words (low, low >> 32, high, high >> 32) into words 0:1 and 2:3."""
    # Only the low half of each lane counts until the end.
    a, b, c, d = low, low >> 32, high, high >> 32
    first_key, second_key = key, key >> np.uint64(32)
    for _ in range(10):
        p, q = (a & _WORD) * 0xD2511F53, (c & _WORD) * 0xCD9E8D57
        a, b, c, d = (q >> 32) ^ b ^ first_key, q, (p >> 32) ^ d ^ second_key, p
        first_key += np.uint64(0x9E3779B9)
        second_key += np.uint64(0xBB67AE85)
    return (a << 32) | (b & _WORD), (c << 32) | (d & _WORD)


@inline
def uniforms(seed: np.uint64, index: Real, draw: Real) -> tuple[Real, Real]:
    """The two uniform numbers of one draw of each trajectory."""
    first, second = philox(integer_bits(index), integer_bits(draw), seed)
    return unit_interval(first), unit_interval(second)
