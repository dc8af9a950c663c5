"""The evolution between events, in closed form. `layout.STAGE_TYPE` gives the equations."""

import math
from typing import Any

from trajsim.kernels.compiler import inline
from trajsim.kernels.simd import abs2, fma, imag, real, splat, where
from trajsim.kernels.vectors import Complex, Mask, Real
from trajsim.kernels.vmath import exp_and_expm1, half_turn, log_or_minus_infinity


@inline
def flow(
    x: Complex, y: Complex, time: Real, gap: Complex, coupling: Complex, stable: Mask, turning: bool
) -> tuple[Complex, Complex]:
    """The unnormalised state after `time`. `turning` may be false if every gap is real.

    z - 1 is formed without cancellation, so (z - 1)/gap stays accurate as the gap closes.
    """
    decay, decay_less_one = exp_and_expm1(-real(gap) * time)
    z, z_less_one = complex(decay, splat(0.0)), complex(decay_less_one, splat(0.0))
    if turning:
        sine, cosine = half_turn(imag(gap) * (-0.5 / math.pi) * time)
        chord = (decay + decay) * sine
        z = complex(fma(-chord, sine, decay), chord * cosine)
        z_less_one = complex(fma(-chord, sine, decay_less_one), imag(z))
    decayed = where(stable, y, x) * z
    return fma(coupling * y, z_less_one, where(stable, x, decayed)), where(stable, decayed, y)


@inline
def stage_flow(x: Complex, y: Complex, time: Real, stage: Any) -> tuple[Complex, Complex]:
    """`flow` for lanes that are all in one stage."""
    return flow(x, y, time, splat(stage.gap), splat(stage.coupling), stage.stable, stage.gap.imag != 0)


@inline
def log_overlap(bra: Any, x: Complex, y: Complex, norm: Real) -> Real:
    """ln(|bra·(x, y)|² / norm)."""
    return log_or_minus_infinity(abs2(fma(bra[0], x, bra[1] * y)) / norm)
