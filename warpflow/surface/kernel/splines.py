"""The splines of `model/splines.py` and the waves of `model/ripples.py`, on lanes.

Where the lanes lie close together, they share a short range of knots and loop over it. Where they lie far apart, each
lane gathers its own three coefficients.
"""

from typing import Any

import numpy as np

from warpflow.compiled.lanes import bits, gather, maximum, minimum, nearest, scatter_add, where
from warpflow.compiled.options import inline
from warpflow.surface.kernel.layout import WIDTH, put, row
from warpflow.surface.model.ripples import N_WAVES
from warpflow.surface.model.splines import EvenKnots, RadialKnots


@inline
def radial_position(r: Any, knots: RadialKnots) -> Any:
    below, above = maximum(knots.low - r, 0.0), maximum(r - knots.high, 0.0)
    compressed = r + below - above - below / (1.0 + below * (1 / knots.inside))
    compressed += above / (1.0 + above * (1 / knots.outside))
    return 0.5 + (compressed + (knots.inside - knots.low)) * (1 / knots.spacing)


@inline
def even_position(value: Any, knots: EvenKnots) -> Any:
    return 0.5 + (value - knots.low) * (1 / knots.spacing)


@inline
def shared_weights(position: Any, knots: int, weights: np.ndarray) -> tuple[int, int]:
    """Fill in the weights of the half-open range of knots that any lane touches, and return that range."""
    first = 0
    while first < knots - 1 and not bits(position < first + 1.5):
        first += 1
    stop = first
    while stop < knots and bits(position > stop - 1.5):
        apart = abs(position - stop)
        wide, narrow = maximum(1.5 - apart, 0.0), maximum(0.5 - apart, 0.0)
        put(weights, stop, 0.5 * wide * wide - 1.5 * narrow * narrow)
        stop += 1
    return first, stop


@inline
def fill_fields(table: np.ndarray, chosen: Any, weights: np.ndarray, first: int, stop: int, fields: np.ndarray) -> None:
    """Evaluate the chosen columns of a (knot, field) table into those rows of `fields`."""
    for field in chosen:
        value = row(weights, first) * 0.0
        for knot in range(first, stop):
            # Unsigned indices spare numba's check for negative ones.
            value += table[np.uintp(knot), np.uintp(field)] * row(weights, knot)
        put(fields, field, value)


@inline
def own_weights(position: Any, knots: int) -> Any:
    """Return each lane's first knot, and the weights of that knot and of the next two."""
    held = minimum(maximum(position, 0.501), knots - 1.501)
    middle = nearest(held)
    low, high = 0.5 - (held - middle), 0.5 + (held - middle)
    return middle - 1.0, 0.5 * low * low, 0.5 + low * high, 0.5 * high * high


@inline
def own_spline(coefficients: np.ndarray, position: Any) -> tuple[Any, Any]:
    """Return a spline's value at each lane's own position, and its slope per knot."""
    first, low, middle, high = own_weights(position, len(coefficients))
    one, two = gather(coefficients, 0, first), gather(coefficients, 1, first)
    three, past = gather(coefficients, 2, first), position - first - 0.5
    slope = where(abs(past - 0.5) < 0.501, (two - one) * (1.0 - past) + (three - two) * past, 0.0)
    return low * one + middle * two + high * three, slope


@inline
def add_own(scores: np.ndarray, start: int, knots: int, position: Any, lane: Any, value: Any) -> None:
    """Add `value` times the basis functions at each lane's own position to the rows of `scores` from `start` on."""
    first, low, middle, high = own_weights(position, knots)
    place = first * WIDTH + lane
    scatter_add(scores, start * WIDTH, place, value * low)
    scatter_add(scores, (start + 1) * WIDTH, place, value * middle)
    scatter_add(scores, (start + 2) * WIDTH, place, value * high)


@inline
def fill_waves(sin: Any, cos: Any, waves: np.ndarray) -> None:
    """Fill in the ripples' waves, by the formulae for the sum of two angles."""
    put(waves, 0, sin * 0.0 + 1.0)
    sin_m, cos_m = sin, cos
    for at in range(1, N_WAVES, 2):
        sin_m, cos_m = sin_m * cos + cos_m * sin, cos_m * cos - sin_m * sin
        put(waves, at, sin_m)
        put(waves, at + 1, cos_m)


@inline
def ripple(table: np.ndarray, waves: np.ndarray, weights: np.ndarray, first: int, stop: int) -> Any:
    """Return the value of the ripples whose coefficients are a (knot, wave) table."""
    value = row(waves, 0) * 0.0
    for knot in range(first, stop):
        at = np.uintp(knot)
        # Two running sums let the processor work on both at once.
        odd, even = row(waves, 0) * 0.0, row(waves, 0) * table[at, 0]
        for wave in range(1, N_WAVES, 2):
            odd += table[at, wave] * row(waves, wave)
            even += table[at, wave + 1] * row(waves, wave + 1)
        value += (odd + even) * row(weights, knot)
    return value
