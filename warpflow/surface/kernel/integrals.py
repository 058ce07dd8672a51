"""The two integrals over distance that make a star's likelihood, on lanes.

The numerator runs over the distances that the star's measurements allow, and the denominator over its whole sight line.
Each keeps a record of every step, from which `scores.py` then makes the gradient.
"""

import math
from typing import Any

import numpy as np

from warpflow.compiled.functions import exp, log2
from warpflow.compiled.lanes import bits, gather, maximum, minimum, nearest, rsqrt, where
from warpflow.compiled.options import inline
from warpflow.surface.kernel import splines, terms
from warpflow.surface.kernel.layout import NODE, RECORD, ROW, WIDTH, Parameters, Scratch, put, row
from warpflow.surface.kernel.terms import LN2, Place
from warpflow.surface.model.distributions import OUTLIER_LATITUDE
from warpflow.surface.model.extinction import saturation
from warpflow.surface.model.factors import KNOT_DISTANCES, Factors
from warpflow.surface.model.fields import DENSITY, FIELD, VELOCITY, WARP
from warpflow.surface.model.selection import LEAST_MODULUS, MODULUS_KNOTS, MOST_MODULUS
from warpflow.surface.model.sightline import (
    DEPTH_KNOTS,
    DUST_DISTANCES,
    DUST_STEP,
    FINE_FROM,
    LEAST_DEPTH,
    OFFSET,
    SLOPE_ERROR,
    STEP,
    THINNEST,
)

#: The denominator has no motions, so it needs only the first of these two groups of fields.
POSITION_FIELDS, MOTION_FIELDS = (*WARP[:2], *DENSITY), (*WARP[2:], *VELOCITY)
_SOFTENINGS, _FACTOR_KNOTS = zip(*((factor.softening, factor.knots) for factor in Factors()), strict=True)
_MAGNITUDES_PER_LOG = 5 / math.log(10)
#: A cut that is more than this many errors from a node does not touch it.
_CLEAR = 5.0
#: The Gaussian's cumulative distribution is the logistic function of a cubic with these two coefficients, to 1e-4.
_LINEAR, _CUBIC = 1.5976, 0.070566


@inline
def _density(star: np.ndarray, distance: Any, parameters: Parameters, scratch: Scratch, record: np.ndarray) -> Any:
    """Evaluate `SightLine.density` at one step, and leave the POSITION_FIELDS and the waves in `scratch`.

    Return the place, the range of radial knots in use, and a logarithm and a factor for the disc and for outliers.
    """
    n_x, n_y, n_z = row(star, ROW.direction_x), row(star, ROW.direction_y), row(star, ROW.direction_z)
    x, y, z = parameters.sun_x + distance * n_x, distance * n_y, parameters.sun_z + distance * n_z
    square = x * x + y * y + 1e-6
    per_r, per_big_r = rsqrt(square + z * z), rsqrt(square)
    big_r = square * per_big_r
    place = Place(z, big_r, y * per_big_r, -x * per_big_r, z * per_r, big_r * per_r)
    position = splines.radial_position((square + z * z) * per_r, parameters.knots)
    weights, fields = scratch.weights, scratch.fields
    first, stop = splines.shared_weights(position, len(parameters.table), weights)
    put(record, RECORD.radial_position, position)
    put(record, RECORD.sin, place.sin)
    put(record, RECORD.cos, place.cos)
    splines.fill_fields(parameters.table, POSITION_FIELDS, weights, first, stop, fields)
    ripple_slope = x * 0.0
    if parameters.ripples.shape[1]:
        splines.fill_waves(place.sin, place.cos, scratch.waves)
        ripple_slope = per_big_r * splines.ripple(parameters.ripples[0], scratch.waves, weights, first, stop)

    # This is `SightLine.least_thickness`, from the slope at which the sight line crosses the rough fit's surface.
    outward, crossing = (x * n_x + y * n_y + z * n_z) * per_r, n_z
    for knot in range(first, stop):
        own = parameters.slopes[np.uintp(knot)]
        crossing -= row(weights, knot) * (own[0] * n_y - own[1] * n_x + (own[2] * y - own[3] * x) * outward)
    step = minimum(maximum(distance + OFFSET, FINE_FROM) * (1 / parameters.substeps), distance + OFFSET)
    step *= THINNEST * STEP
    least_square = step * step * (crossing * crossing + SLOPE_ERROR**2)

    disc = terms.height(place, fields, ripple_slope, least_square, parameters.profile, record)
    cauchy = math.pi * OUTLIER_LATITUDE + place.sin_latitude * place.sin_latitude * (math.pi / OUTLIER_LATITUDE)
    return place, (first, stop), disc, (row(fields, FIELD.log_outlier_odds), per_r / cauchy)


@inline
def _dimming(extinction: Any, parameters: Parameters, record: np.ndarray) -> Any:
    """Return `extinction.dimming`, and record its derivatives."""
    put(record, RECORD.extinction, extinction)
    put(record, RECORD.saturation, saturation(extinction))
    return parameters.dust_scale * extinction + parameters.dust_saturation * row(record, RECORD.saturation)


@inline
def _log_brightness(
    star: np.ndarray, depth: Any, log_distance: Any, parameters: Parameters, scratch: Scratch, record: np.ndarray
) -> Any:
    """Return ln of `SightLine.brightness` at one step of the numerator, but for the completeness."""
    position = maximum((depth - LEAST_DEPTH) * (1 / DUST_STEP), 0.0)
    node = nearest(position - 0.499)
    at = node * WIDTH + row(star, ROW.lane)
    extinction = gather(star, ROW.extinction * WIDTH, at)
    extinction += (position - node) * (gather(star, (ROW.extinction + 1) * WIDTH, at) - extinction)
    unlimited = _MAGNITUDES_PER_LOG * log_distance + 10.0 + _dimming(extinction, parameters, record)
    unlimited += row(scratch.fields, FIELD.modulus_offset) + row(star, ROW.magnitude_offset)
    # The modulus is held within the denominator's table. Otherwise the likelihood could grow without end, by putting
    # stars where only the numerator sees them.
    modulus = minimum(maximum(unlimited, LEAST_MODULUS), MOST_MODULUS)

    # With parallaxes the spline is in the absolute magnitude, and with distances it is in the modulus itself.
    sign, knots = -1.0 if len(parameters.completeness) else 1.0, parameters.brightness_knots
    position = splines.even_position((0.5 - 0.5 * sign) * row(star, ROW.magnitude) + sign * modulus, knots)
    value, slope = splines.own_spline(parameters.brightness, position)
    put(record, RECORD.selection_position, position)
    put(record, RECORD.by_modulus, where(abs(unlimited - modulus) > 0.0, 0.0, slope * (sign / knots.spacing)))
    return value


@inline
def _numerator_step(star: np.ndarray, depth: Any, parameters: Parameters, scratch: Scratch, record: np.ndarray) -> Any:
    """Return one step's part of the numerator, but for the factors that every step shares."""
    distance, fields, weights = exp(depth) - OFFSET, scratch.fields, scratch.weights
    log_distance = LN2 * log2(distance)
    place, (first, stop), disc, outliers = _density(star, distance, parameters, scratch, record)
    splines.fill_fields(parameters.table, MOTION_FIELDS, weights, first, stop, fields)
    ripple_velocity = distance * 0.0
    if parameters.ripples.shape[1]:
        ripple_velocity = splines.ripple(parameters.ripples[1], scratch.waves, weights, first, stop)
    log_motion, log_outlier_motion = terms.motion(star, distance, place, fields, ripple_velocity, record)
    log_brightness = _log_brightness(star, depth, log_distance, parameters, scratch, record)
    put(record, RECORD.depth, depth)

    # The volume has two factors of the distance. Measuring proper motions, and not velocities, brings two more.
    log_volume = depth + (2.0 + 2.0 * row(star, ROW.has_motion)) * log_distance
    common = row(fields, FIELD.log_density) + (log_volume + log_brightness + row(star, ROW.log_weight))
    first, stop = splines.shared_weights(splines.even_position(depth, DEPTH_KNOTS), DEPTH_KNOTS.size, weights)
    for knot in range(first, stop):
        common += row(scratch.sightline, knot) * row(weights, knot)
    parallax_residual = (1.0 / distance - row(star, ROW.parallax)) * row(star, ROW.per_parallax_error)
    distance_residual = (log_distance - row(star, ROW.log_distance)) * row(star, ROW.per_log_error)
    common -= 0.5 * (parallax_residual * parallax_residual + distance_residual * distance_residual)
    put(record, RECORD.disc, disc[1] * exp(common + disc[0] + log_motion))
    put(record, RECORD.outliers, outliers[1] * exp(common + outliers[0] + log_outlier_motion))
    return row(record, RECORD.disc) + row(record, RECORD.outliers)


def log_normal_cdf(sigmas: np.ndarray) -> np.ndarray:
    """Return ln of `_normal_cdf`, for arrays."""
    held = np.clip(sigmas, -_CLEAR, _CLEAR)
    return -np.logaddexp(0, -held * (_LINEAR + _CUBIC * held * held))


@inline
def _normal_cdf(sigmas: Any) -> Any:
    """Return the Gaussian's cumulative distribution."""
    if not bits(sigmas < _CLEAR):
        return sigmas * 0.0 + 1.0
    held = minimum(maximum(sigmas, -_CLEAR), _CLEAR)
    return 1.0 / (1.0 + exp(-held * (_LINEAR + _CUBIC * held * held)))


@inline
def _denominator_step(star: np.ndarray, at: int, parameters: Parameters, scratch: Scratch, record: np.ndarray) -> Any:
    """Return one node's part of the denominator."""
    node, first = parameters.nodes[at], int(parameters.nodes[at, NODE.first])
    per_error = rsqrt(row(star, ROW.cut_variance) + node[NODE.cut_variance])
    past_near = (node[NODE.place] - row(star, ROW.near)) * per_error
    short_of_far, zero = (row(star, ROW.far) - node[NODE.place]) * per_error, per_error * 0.0
    if not bits(minimum(past_near, short_of_far) > -_CLEAR):
        put(record, RECORD.disc, zero)
        put(record, RECORD.outliers, zero)
        return zero
    passes_cuts = maximum(_normal_cdf(short_of_far) - (1.0 - _normal_cdf(past_near)), 0.0)
    _, _, disc, outliers = _density(star, zero + node[NODE.distance], parameters, scratch, record)

    extinction = row(star, ROW.extinction + first)
    extinction += node[NODE.past] * (row(star, ROW.extinction + first + 1) - extinction)
    modulus = node[NODE.modulus] + _dimming(extinction, parameters, record) + row(scratch.fields, FIELD.modulus_offset)
    position = splines.even_position(modulus + row(star, ROW.magnitude_offset), MODULUS_KNOTS)
    log_selection, slope = splines.own_spline(parameters.selection[at], position)
    put(record, RECORD.selection_position, position)
    put(record, RECORD.by_modulus, slope * (1 / MODULUS_KNOTS.spacing))

    common = row(scratch.fields, FIELD.log_density) + (log_selection + node[NODE.log_volume])
    for knot in range(3):
        common += node[NODE.depth_weights + knot] * row(scratch.sightline, first + knot)
    put(record, RECORD.disc, passes_cuts * disc[1] * exp(common + disc[0]))
    put(record, RECORD.outliers, passes_cuts * outliers[1] * exp(common + outliers[0]))
    return row(record, RECORD.disc) + row(record, RECORD.outliers)


@inline
def extinction_position(star: np.ndarray, knot: int) -> Any:
    """Return where the extinction at one depth knot lies among the knots of its factor."""
    # A depth knot lies halfway between two of the extinction's nodes.
    nearer, farther = max(knot - 1, 0), min(knot, len(DUST_DISTANCES) - 1)
    extinction = 0.5 * (row(star, ROW.extinction + nearer) + row(star, ROW.extinction + farther))
    return splines.even_position(LN2 * log2(extinction + _SOFTENINGS[0]), _FACTOR_KNOTS[0])


@inline
def height_position(star: np.ndarray, knot: int) -> Any:
    """Return where |d sin b| at one depth knot lies among the knots of its factor."""
    height = KNOT_DISTANCES[knot] * row(star, ROW.rise)
    return splines.even_position(LN2 * log2(height + _SOFTENINGS[1]), _FACTOR_KNOTS[1])


@inline
def fill_sightline(star: np.ndarray, cell: np.ndarray, parameters: Parameters, scratch: Scratch) -> None:
    """Work out each star's spline in depth, which holds its sight line's density and the selection's factors.

    `cell` has the density's coefficients, as (3, depth knot).
    """
    for knot in range(DEPTH_KNOTS.size):
        value = cell[0, knot] * row(star, ROW.west) + cell[2, knot] * row(star, ROW.east)
        value += cell[1, knot] * row(star, ROW.middle)
        if len(parameters.by_extinction):
            value += splines.own_spline(parameters.by_extinction, extinction_position(star, knot))[0]
        if len(parameters.by_height):
            value += splines.own_spline(parameters.by_height, height_position(star, knot))[0]
        put(scratch.sightline, knot, value)


@inline
def numerator(star: np.ndarray, steps: int, parameters: Parameters, scratch: Scratch) -> tuple[Any, Any, Any]:
    """Return the sum of the numerator's steps, their mean depth, and the outliers' share of them."""
    total = depths = outliers = row(star, ROW.first_depth) * 0.0
    for step in range(steps):
        depth, record = row(star, ROW.first_depth) + step * row(star, ROW.step), scratch.numerator[step]
        part = _numerator_step(star, depth, parameters, scratch, record)
        total, depths, outliers = total + part, depths + part * depth, outliers + row(record, RECORD.outliers)
    return total, depths / total, outliers / total


@inline
def denominator(star: np.ndarray, parameters: Parameters, scratch: Scratch) -> Any:
    total = row(star, ROW.first_depth) * 0.0
    for node in range(len(parameters.nodes)):
        total += _denominator_step(star, node, parameters, scratch, scratch.denominator[node])
    return total + 1e-30
