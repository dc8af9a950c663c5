"""Real roots of polynomials with Decimal coefficients, lowest power first."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any


def _value_and_slope(coefficients: Sequence[Any], x: Decimal) -> tuple[Decimal, Decimal]:
    value = slope = Decimal(0)
    for coefficient in reversed(coefficients):
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def bracketed_root(coefficients: Sequence[Any], low: Decimal, high: Decimal) -> Decimal:
    """The root between two points of opposite sign, by Newton steps that fall back on bisection."""
    rising = _value_and_slope(coefficients, low)[0] < 0
    x, last = (low + high) / 2, high - low
    while last > Decimal("1e-100"):
        value, slope = _value_and_slope(coefficients, x)
        if not value:
            break
        low, high = (x, high) if (value < 0) == rising else (low, x)
        step = value / slope if slope else 2 * last
        if not low <= x - step <= high or abs(step) > last / 2:
            step = x - (low + high) / 2
        x, last = x - step, abs(step)
    return x
