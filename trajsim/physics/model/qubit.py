"""Systems of two levels, and the driven atom of the paper."""

import math

from trajsim.inputs.arrays import RATE_LIMIT, as_between, as_real
from trajsim.inputs.isolation import default_errstate
from trajsim.physics.model.system import System
from trajsim.physics.operators import PAULI, SIGMA


class Qubit(System):
    """A `System` of two levels, whose master equation is also the Bloch equation dr/dt = A r + b.

    Index 0 is the ground state, and Bloch z = +1 is the excited state. So the lowering operator is
    `[[0, 1], [0, 0]]`, which is QuTiP's `destroy(2)` and not its `sigmam()`.

    Args:
        H: The Hermitian Hamiltonian (2, 2), in angular frequency (ħ = 1), in any form that `System` takes.
        c: One jump operator (2, 2), a list with one for each monitored channel, or None for no decay.
        period: The time after which all coefficients repeat.

    Examples:
        >>> import trajsim as ts
        >>> thermal = ts.Qubit([[0, 0], [0, 0]], [[[0, 1], [0, 0]], [[0, 0], [0.5, 0]]])
        >>> thermal.steady_bloch
        array([ 0. ,  0. , -0.6])
    """

    _two_levels_only = True


@default_errstate
def resonance_fluorescence(epsilon: float, gamma: float = 1.0, detuning: float = 0.0) -> Qubit:
    """A driven, decaying atom: H = (εγ/2) σx + (Δ/2) σz and c = √γ σ.

    Args:
        epsilon: The Rabi frequency, in units of `gamma`.
        gamma: The decay rate γ, in any unit of inverse time.
        detuning: The detuning Δ, in the same unit as `gamma`.

    Returns:
        A Qubit that also has these three as attributes.

    Examples:
        >>> import trajsim as ts
        >>> ts.resonance_fluorescence(0.5).steady_bloch.round(3)
        array([ 0.   ,  0.667, -0.667])
    """
    epsilon = as_real(epsilon, "epsilon")
    gamma = as_between(gamma, "gamma", 1 / RATE_LIMIT, RATE_LIMIT)
    detuning = as_between(detuning, "detuning", -RATE_LIMIT, RATE_LIMIT)
    rabi = as_between(epsilon * gamma, "epsilon * gamma", -RATE_LIMIT, RATE_LIMIT)
    H = rabi / 2 * PAULI[0] + detuning / 2 * PAULI[2] + 0.0
    return Qubit(H, math.sqrt(gamma) * SIGMA)._with(epsilon=epsilon, gamma=gamma, detuning=detuning)
