"""Waiting times: the root of survival(t) = η, to about 1e-12 of the stage's fastest time scale."""

import math
from typing import Any

from trajsim.kernels.compiler import inline
from trajsim.kernels.flow import stage_flow
from trajsim.kernels.simd import (
    abs2,
    all_of,
    as_bits,
    as_real,
    conj,
    fma,
    imag,
    maximum,
    minimum,
    real,
    splat,
    where,
)
from trajsim.kernels.vectors import Complex, Real
from trajsim.kernels.vmath import log

_TOLERANCE = 1e-12
_ROUNDING = 2.0**-50

# After the free steps every second step halves the bracket, counted in representable numbers. Sixty-four
# halvings close any bracket, so the loop has found every root before its bound.
_FREE_STEPS = 10
_MAX_STEPS = _FREE_STEPS + 2 * 64 + 2


@inline
def _form(weights: Any, xx: Real, yy: Real, xy: Complex) -> Real:
    return fma(weights[0], xx, weights[1] * yy) + fma(weights[2], real(xy), weights[3] * imag(xy))


@inline
def wait(x: Complex, y: Complex, depth: Real, stage: Any) -> tuple[Real, Complex, Complex]:
    """The time at which the survival falls to exp(-depth), and the unnormalised state then.

    The time is infinite where a dark state keeps the survival above that. A lane that has converged is
    left alone, so its result does not depend on its neighbours.
    """
    time = depth * stage.typical
    low, high = depth * stage.shortest, (depth + stage.slack) * stage.longest
    done = abs2(y) < stage.settled
    never = splat(False)
    if stage.slow == 0:
        never = (log(abs2(where(stage.stable, x, y))) + depth >= 0.0) | (splat(stage.gap.real) == 0.0)
        done |= never
    noise = fma(depth, _ROUNDING, _ROUNDING)
    steps = 0
    while True:
        x_then, y_then = stage_flow(x, y, time, stage)
        if all_of(done) or steps == _MAX_STEPS:
            return where(never, math.inf, time), x_then, y_then
        steps += 1

        xx, yy, xy = abs2(x_then), abs2(y_then), conj(x_then) * y_then
        norm = xx + yy
        excess = log(norm) + fma(time, -stage.slow, depth)  # ln(survival / η)
        low, high = where(excess > 0.0, time, low), where(excess > 0.0, high, time)

        # Chebyshev's third-order step, kept within a factor of two of Newton's.
        inverse_rate = 1.0 / _form(stage.rate_form, xx, yy, xy)
        inverse_hazard = norm * inverse_rate
        bend = fma(_form(stage.bend_form, xx, yy, xy) * inverse_rate, inverse_hazard, -1.0)
        newton = excess * inverse_hazard
        proposal = fma(newton, minimum(maximum(fma(0.5 * excess, bend, 1.0), 0.5), 2.0), time)
        trusted = (proposal >= low) & (proposal <= high)

        # That step leaves speed·error ≲ (|y|/√norm)·(speed·newton)³·speed/hazard.
        stride = newton * stage.speed
        stride *= stride
        slowness = inverse_hazard * stride * stage.speed
        accurate = trusted & (stride < 0.01) & (yy * stride * (slowness * slowness) < _TOLERANCE**2 * norm)
        exhausted = (abs(excess) <= noise) | (high - low <= _ROUNDING * time)

        if steps > _FREE_STEPS and steps % 2:
            trusted = accurate
        middle = as_real((as_bits(low) + as_bits(high)) >> 1)  # geometric across decades, else arithmetic
        time = where(done | (exhausted & ~accurate), time, where(trusted, proposal, middle))
        done |= accurate | exhausted
