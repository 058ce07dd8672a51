"""One pass of the likelihood of `reference.py`, with the derivatives of its logarithm.

Each star has an upper sum, over the distances that its measurements allow, and a lower one, over its whole sight line.
A first sweep makes both, and keeps a record of every step. A second adds up the steps' derivatives, each weighed by its
share of its sum. The stars of a batch are neighbours, so at each step they share a few knots of the radial splines.
"""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from warpflow.compiled.functions import log2
from warpflow.compiled.lanes import bits, gather, maximum, minimum, nearest, rsqrt, store, where
from warpflow.compiled.options import inline, kernel
from warpflow.surface import terms
from warpflow.surface.exponential import power_of_e
from warpflow.surface.light import LEAST_MODULUS, MODULUS_KNOTS, MOST_MODULUS
from warpflow.surface.model import AT, FIELD, FIELDS, SHARED, WAVES, Profile
from warpflow.surface.sight import CELL_KNOTS, DUST_STEP, MOST_STEPS, OFFSET, SHALLOWEST, SLOPE_ERROR, STEP, THINNEST
from warpflow.surface.splines import EvenKnots, RadialKnots
from warpflow.surface.terms import KEPT, LN2, ROW, STRAY_ANGLE, WIDTH, add, aligned_zeros, put, row

_PER_LOG = 5 / math.log(10)
#: The columns of `Point.nodes`. A node has a place on the scale of ROW.near and ROW.far, and adds to ROW.blur. It lies
#: a share `past` a knot of the dust and of the cell, and the weights of the cell's three knots start at `along`.
Node = namedtuple("Node", ["distance", "modulus", "log_volume", "place", "blur", "past", "along"])
NODE = Node(*range(len(Node._fields)))
#: A step with a smaller share of every star's sum adds nothing that float32 would keep.
_NEGLIGIBLE = 1e-6
#: In errors. A cut that is farther than this from a step does not touch it.
_CLEAR = 5.0
_MOVING = (
    *range(FIELD.a_rate, FIELD.thickness),
    *range(FIELD.sigma_r, FIELD.strays),
    *range(FIELD.faster_1, FIELD.density),
)


class Point(NamedTuple):
    """The parameters as the kernel takes them. Arrays are float32."""

    sun_x: float
    sun_z: float
    knots: RadialKnots
    #: As (knot, field), and as (height or velocity, knot, wave), with no knots for a smooth disc.
    table: np.ndarray
    ripples: np.ndarray
    #: See `Setting.slopes`.
    slopes: np.ndarray
    profile: Profile
    dust_scale: float
    #: See `light.Tables`.
    light_knots: EvenKnots
    upper: np.ndarray
    magnitude_knots: EvenKnots
    completeness: np.ndarray
    lower: np.ndarray
    lower_slopes: np.ndarray
    nodes: np.ndarray
    #: See `sight.Nodes`.
    fineness: int


class Scratch(NamedTuple):
    upper: np.ndarray
    lower: np.ndarray
    weights: np.ndarray
    fields: np.ndarray
    waves: np.ndarray
    light: np.ndarray
    #: Each star's own spline along its sight line, and the scores of that.
    along: np.ndarray
    by_along: np.ndarray

    @classmethod
    def new(cls, light: int) -> "Scratch":
        records, rows = aligned_zeros(2, MOST_STEPS, len(KEPT) * WIDTH), aligned_zeros(5, 128 * WIDTH)
        return cls(records[0], records[1], rows[0], rows[1], rows[2], aligned_zeros(WIDTH, light), rows[3], rows[4])


@inline
def _starts(point: Point) -> tuple[int, int, int, int]:
    """Where the scores of the shared parameters, the light, the cell and the ripples start."""
    shared = point.table.size
    cell = shared + SHARED + len(point.upper) + len(point.completeness)
    return shared, shared + SHARED, cell, cell + 3 * CELL_KNOTS.size


@inline
def _density(star: np.ndarray, distance: Any, point: Point, scratch: Scratch, kept: np.ndarray) -> Any:
    """At one step: ln(stars per area); the disc's `terms.height`, and the strays' ln(odds) and density; the
    dimming; and the place, as `terms.motion` needs it."""
    x, y = point.sun_x + distance * row(star, ROW.sight_x), distance * row(star, ROW.sight_y)
    z = point.sun_z + distance * row(star, ROW.sight_z)
    flat = x * x + y * y + 1e-6
    per_r, per_big_r = rsqrt(flat + z * z), rsqrt(flat)
    sin, cos, big_r, sin_lat = y * per_big_r, -x * per_big_r, flat * per_big_r, z * per_r
    position, table, weights = terms.radial_position((flat + z * z) * per_r, point.knots), point.table, scratch.weights
    first, stop = terms.shared_weights(position, len(table), weights)
    put(kept, KEPT.knot, position)
    put(kept, KEPT.sin, sin)
    put(kept, KEPT.cos, cos)
    a = b = thickness = skew = strays = density = dimming = x * 0.0
    for knot in range(first, stop):
        weight, at = row(weights, knot), np.uintp(knot)
        a, b = a + table[at, FIELD.a] * weight, b + table[at, FIELD.b] * weight
        thickness, strays = thickness + table[at, FIELD.thickness] * weight, strays + table[at, FIELD.strays] * weight
        density, dimming = density + table[at, FIELD.density] * weight, dimming + table[at, FIELD.dimming] * weight
        skew += table[at, FIELD.skew] * weight
    put(scratch.fields, FIELD.a, a)
    put(scratch.fields, FIELD.b, b)
    surface = a * sin + b * cos
    if point.ripples.shape[1]:
        terms.fill_waves(sin, cos, scratch.waves)
        surface += per_big_r * terms.ripple(point.ripples[0], scratch.waves, weights, first, stop)
    east, ahead = row(star, ROW.sight_y), row(star, ROW.sight_x)
    outward = (x * ahead + y * east + z * row(star, ROW.sight_z)) * per_r
    crossing = row(star, ROW.sight_z)
    for knot in range(first, stop):
        own = point.slopes[np.uintp(knot)]
        crossing -= row(weights, knot) * (own[0] * east - own[1] * ahead + (own[2] * y - own[3] * x) * outward)
    step = (THINNEST * STEP / point.fineness) * (distance + OFFSET)
    least = step * step * (crossing * crossing + SLOPE_ERROR**2)
    height = terms.height(z, big_r, surface, thickness, skew, least, point.profile, kept)
    # Cauchy's distribution of the latitude, as a density in height.
    stray = per_r / (math.pi * STRAY_ANGLE + sin_lat * sin_lat * (math.pi / STRAY_ANGLE))
    return density, height, strays, stray, dimming, ((sin, cos, sin_lat, big_r * per_r), big_r, first, stop)


@inline
def _upper_step(star: np.ndarray, depth: Any, point: Point, scratch: Scratch, kept: np.ndarray) -> Any:
    """The step's part of the upper sum, but for the factors that every step shares."""
    distance = power_of_e(depth) - OFFSET
    log_distance = LN2 * log2(distance)
    common, (log_height, per_thickness), odds, stray, dimming, (angles, big_r, first, stop) = _density(
        star, distance, point, scratch, kept
    )
    for field in _MOVING:
        put(scratch.fields, field, terms.spline(point.table, field, scratch.weights, first, stop))
    rippling = distance * 0.0
    if point.ripples.shape[1]:
        rippling = terms.ripple(point.ripples[1], scratch.waves, scratch.weights, first, stop)
    log_motion, log_stray_motion = terms.motion(star, scratch.fields, distance, angles, big_r, rippling, kept)

    place = maximum((depth - SHALLOWEST) * (1 / DUST_STEP), 0.0)
    node = nearest(place - 0.499)
    at = (node + ROW.dust) * WIDTH + row(star, ROW.lane)
    extinction = gather(star, at)
    extinction += (place - node) * (gather(star, at + WIDTH) - extinction)
    free, handicap = _PER_LOG * log_distance + 10.0 + point.dust_scale * extinction + dimming, row(star, ROW.handicap)
    # Held within the lower sum's table. Or ln L would have no peak, with stars beyond it that only this sum could see.
    modulus = minimum(maximum(free, LEAST_MODULUS - handicap), MOST_MODULUS - handicap)
    sign = -1.0 if len(point.completeness) else 1.0
    position = terms.even_position((0.5 - 0.5 * sign) * row(star, ROW.magnitude) + sign * modulus, point.light_knots)
    log_light, slope = terms.own_spline(point.upper, position)
    put(kept, KEPT.depth, depth)
    put(kept, KEPT.light, position)
    put(kept, KEPT.extinction, extinction)
    put(kept, KEPT.by_modulus, where(abs(free - modulus) > 0.0, 0.0, slope * (sign / point.light_knots.spacing)))

    first, stop = terms.shared_weights(terms.even_position(depth, CELL_KNOTS), CELL_KNOTS.size, scratch.weights)
    by_parallax = (1.0 / distance - row(star, ROW.parallax)) * row(star, ROW.per_parallax)
    by_distance = (log_distance - row(star, ROW.log_distance)) * row(star, ROW.per_log)
    # The volume, and two more factors of the distance since proper motions are measured, not velocities.
    common += depth + (2.0 + 2.0 * row(star, ROW.moves)) * log_distance + log_light + row(star, ROW.log_weight)
    for knot in range(first, stop):
        common += row(scratch.along, knot) * row(scratch.weights, knot)
    common -= 0.5 * (by_parallax * by_parallax + by_distance * by_distance)
    put(kept, KEPT.disc, per_thickness * power_of_e(common + log_height + log_motion))
    put(kept, KEPT.stray, stray * power_of_e(common + odds + log_stray_motion))
    return row(kept, KEPT.disc) + row(kept, KEPT.stray)


@inline
def _within(sigmas: Any) -> Any:
    """The Gaussian's cumulative distribution, to 1e-4."""
    if not bits(sigmas < _CLEAR):
        return sigmas * 0.0 + 1.0
    held = minimum(maximum(sigmas, -_CLEAR), _CLEAR)
    return 1.0 / (1.0 + power_of_e(-held * (1.5976 + 0.070566 * held * held)))


@inline
def _lower_step(star: np.ndarray, node: int, point: Point, scratch: Scratch, kept: np.ndarray) -> Any:
    own, first = point.nodes[node], node // (2 * point.fineness)
    per_blur = rsqrt(row(star, ROW.blur) + own[NODE.blur])
    past, short = (own[NODE.place] - row(star, ROW.near)) * per_blur, row(star, ROW.far) - own[NODE.place]
    zero = per_blur * 0.0
    if not bits(minimum(past, short * per_blur) > -_CLEAR):
        put(kept, KEPT.disc, zero)
        put(kept, KEPT.stray, zero)
        return zero
    passing = maximum(_within(past) + _within(short * per_blur) - 1.0, 0.0)
    found = _density(star, zero + own[NODE.distance], point, scratch, kept)
    common, (log_height, per_thickness), odds, stray, dimming, _ = found
    extinction = row(star, ROW.dust + first)
    extinction += own[NODE.past] * (row(star, ROW.dust + first + 1) - extinction)
    modulus = own[NODE.modulus] + point.dust_scale * extinction + dimming + row(star, ROW.handicap)
    position = terms.even_position(modulus, MODULUS_KNOTS)
    log_light, slope = terms.own_spline(point.lower[node], position)
    put(kept, KEPT.light, position)
    put(kept, KEPT.extinction, extinction)
    put(kept, KEPT.by_modulus, slope * (1 / MODULUS_KNOTS.spacing))
    common += log_light + own[NODE.log_volume]
    for knot in range(3):
        common += own[NODE.along + knot] * row(scratch.along, first + knot)
    put(kept, KEPT.disc, passing * per_thickness * power_of_e(common + log_height))
    put(kept, KEPT.stray, passing * stray * power_of_e(common + odds))
    return row(kept, KEPT.disc) + row(kept, KEPT.stray)


@inline
def _add_step(kept: np.ndarray, scale: Any, moves: bool, point: Point, scratch: Scratch, scores: np.ndarray) -> Any:
    """Add what a step of either sum gives to the scores of the disc and the ripples. Return its signed share."""
    disc, stray, weights = scale * row(kept, KEPT.disc), scale * row(kept, KEPT.stray), scratch.weights
    sin, cos, (shared, _, _, ripples) = row(kept, KEPT.sin), row(kept, KEPT.cos), _starts(point)
    by_surface, by_modulus = disc * row(kept, KEPT.by_surface), (disc + stray) * row(kept, KEPT.by_modulus)
    add(scores, shared + AT.cusp, disc * row(kept, KEPT.by_cusp))
    add(scores, shared + AT.tails, disc * row(kept, KEPT.by_tails))
    add(scores, shared + AT.dust_scale, by_modulus * row(kept, KEPT.extinction))
    first, stop = terms.shared_weights(row(kept, KEPT.knot), len(point.table), weights)
    for knot in range(first, stop):
        weight, at = row(weights, knot), knot * FIELDS
        add(scores, at + FIELD.a, weight * by_surface * sin)
        add(scores, at + FIELD.b, weight * by_surface * cos)
        add(scores, at + FIELD.thickness, weight * disc * row(kept, KEPT.by_thickness))
        add(scores, at + FIELD.skew, weight * disc * row(kept, KEPT.by_skew))
        add(scores, at + FIELD.strays, weight * stray)
        add(scores, at + FIELD.density, weight * (disc + stray))
        add(scores, at + FIELD.dimming, weight * by_modulus)
        if moves:
            _add_motion(kept, weight * disc, scores, at)
    if point.ripples.shape[1]:
        terms.fill_waves(sin, cos, scratch.waves)
        for field in range(1 + moves):
            pull = disc * row(kept, KEPT.by_lift if field else KEPT.by_ripple)
            for knot in range(first, stop):
                weight, at = pull * row(weights, knot), ripples + (field * len(point.table) + knot) * WAVES
                for wave in range(WAVES):
                    add(scores, at + wave, weight * row(scratch.waves, wave))
    return disc + stray


@inline
def _add_motion(kept: np.ndarray, weight: Any, scores: np.ndarray, at: int) -> None:
    sin, cos = row(kept, KEPT.sin), row(kept, KEPT.cos)
    along, rate = weight * row(kept, KEPT.by_along), weight * row(kept, KEPT.by_rate)
    lean, tip = weight * row(kept, KEPT.by_lean), weight * row(kept, KEPT.by_tip)
    lag, drift = weight * row(kept, KEPT.by_lag), weight * row(kept, KEPT.by_drift)
    add(scores, at + FIELD.a, along * cos)
    add(scores, at + FIELD.b, -along * sin)
    add(scores, at + FIELD.a_rate, rate * sin)
    add(scores, at + FIELD.b_rate, rate * cos)
    add(scores, at + FIELD.lean_sin, lean * sin)
    add(scores, at + FIELD.lean_cos, lean * cos)
    add(scores, at + FIELD.tip_sin, tip * sin)
    add(scores, at + FIELD.tip_cos, tip * cos)
    add(scores, at + FIELD.rotation, lag)
    add(scores, at + FIELD.faster_1, lag * (cos - 1.0))
    add(scores, at + FIELD.faster_2, lag * (-2.0 * sin * sin))
    add(scores, at + FIELD.outward_1, drift * sin)
    add(scores, at + FIELD.outward_2, drift * (2.0 * sin * cos))
    add(scores, at + FIELD.sigma_r, weight * row(kept, KEPT.by_sigma_r))
    add(scores, at + FIELD.sigma_phi, weight * row(kept, KEPT.by_sigma_phi))
    add(scores, at + FIELD.sigma_w, weight * row(kept, KEPT.by_sigma_w))


@inline
def _add_along(depth: Any, share: Any, scratch: Scratch) -> None:
    first, stop = terms.shared_weights(terms.even_position(depth, CELL_KNOTS), CELL_KNOTS.size, scratch.weights)
    for knot in range(first, stop):
        add(scratch.by_along, knot, share * row(scratch.weights, knot))


@inline
def _add_each_light(slopes: np.ndarray, position: Any, share: Any, scratch: Scratch) -> None:
    """Carry each star's derivatives by one node's `lower` on to the light's parameters, in `scratch.light`."""
    first, low, middle, high = terms.own_weights(position, len(slopes))
    room = scratch.fields
    put(room, 0, first)
    put(room, 1, share * low)
    put(room, 2, share * middle)
    put(room, 3, share * high)
    for lane in range(WIDTH):
        one, two, three = room[WIDTH + lane], room[2 * WIDTH + lane], room[3 * WIDTH + lane]
        if abs(two) > _NEGLIGIBLE:
            knot, into = np.uintp(room[lane]), scratch.light[lane]
            for at in range(len(into)):
                into[at] += one * slopes[knot, at] + two * slopes[knot + np.uintp(1), at]
                into[at] += three * slopes[knot + np.uintp(2), at]


@inline
def _hand_over(light: np.ndarray, scores: np.ndarray, start: int) -> None:
    for lane in range(WIDTH):
        for at in range(light.shape[1]):
            scores[start + at, lane] += light[lane, at]
            light[lane, at] = 0


@inline
def _counts(kept: np.ndarray, scale: Any) -> bool:
    return bits(abs(scale * (row(kept, KEPT.disc) + row(kept, KEPT.stray))) > _NEGLIGIBLE) != 0


@inline
def _upper_sum(star: np.ndarray, steps: int, point: Point, cell: np.ndarray, scratch: Scratch) -> tuple[Any, Any, Any]:
    """With its mean depth, and the strays' share of it."""
    upper = depths = strays = row(star, ROW.first) * 0.0
    for knot in range(CELL_KNOTS.size):
        sides = cell[0, knot] * row(star, ROW.west) + cell[2, knot] * row(star, ROW.east)
        put(scratch.along, knot, sides + cell[1, knot] * row(star, ROW.middle))
        put(scratch.by_along, knot, sides * 0.0)
    for step in range(steps):
        depth = row(star, ROW.first) + step * row(star, ROW.step)
        part = _upper_step(star, depth, point, scratch, scratch.upper[step])
        upper, depths, strays = upper + part, depths + part * depth, strays + row(scratch.upper[step], KEPT.stray)
    return upper, depths / upper, strays / upper


@inline
def _fold(own: np.ndarray, rarities: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> Any:
    """Move a batch's scores into the totals, and return the sum of their squares times `rarities`."""
    leverage = zero = row(sums, 0) * 0.0
    for at in range(len(rarities)):
        score = row(own, at)
        leverage += rarities[at] * score * score
        add(sums, at, score)
        add(squares, at, score * score)
        put(own, at, zero)
    return leverage


@kernel
def add_batches(
    batches: np.ndarray, steps: np.ndarray, point: Point, cell: np.ndarray, scratch: Scratch,
    scores: np.ndarray, by_lower: np.ndarray, rarities: np.ndarray, each: np.ndarray,
) -> None:  # fmt: skip
    """Score the (batch, ROWS, WIDTH) stars of one cell, whose coefficients are `cell` as (3, knot of depth).

    A score is a derivative of ln L. They are added to `scores`, which is (batch, parameter, WIDTH). To get only their
    sums, give it three batches, and give `by_lower` as (node, knot, WIDTH) for what is to be carried on to the light's
    parameters. The first batch gets the sums and, with `rarities`, the last gets those of the squares. `each` receives
    ln L, the mean depth, the chance of not being a disc star and, with `rarities`, the leverage, as (4, star). Without
    any `scores` it receives only the depth.
    """
    (_, at_light, at_cell, _), stars = _starts(point), each.shape[1]
    for batch in range(len(batches)):
        star = batches[batch]
        upper, depth, strays = _upper_sum(star, steps[batch], point, cell, scratch)
        store(each, stars + batch * WIDTH, depth)
        if not len(scores):
            continue
        into, lower = scores[min(len(rarities), 1) if len(by_lower) else batch], row(star, ROW.first) * 0.0
        for node in range(len(point.nodes)):
            lower += _lower_step(star, node, point, scratch, scratch.lower[node])
        lower += 1e-30
        ratio, brightness = (
            upper / lower * (1 / steps[batch]),
            terms.even_position(row(star, ROW.magnitude) + row(star, ROW.handicap), point.magnitude_knots),
        )
        if len(point.completeness):
            ratio *= power_of_e(terms.own_spline(point.completeness, brightness)[0])
        total = minimum(ratio, 1e30) + row(star, ROW.floor)
        sound, lane = row(star, ROW.present) * (1.0 - row(star, ROW.floor) / total), row(star, ROW.lane)
        store(each, batch * WIDTH, row(star, ROW.present) * LN2 * log2(total / row(star, ROW.floor)))
        store(each, 2 * stars + batch * WIDTH, 1.0 - sound * (1.0 - strays))

        if len(point.completeness):
            terms.add_own(into, at_light + len(point.upper), len(point.completeness), brightness, lane, sound)
        scale = where(sound > _NEGLIGIBLE, sound / upper, 0.0)
        for step in range(steps[batch]):
            kept = scratch.upper[step]
            if _counts(kept, scale):
                share = _add_step(kept, scale, True, point, scratch, into)
                terms.add_own(into, at_light, len(point.upper), row(kept, KEPT.light), lane, share)
                _add_along(row(kept, KEPT.depth), share, scratch)
        scale = where(sound > _NEGLIGIBLE, -sound / lower, 0.0)
        for node in range(len(point.nodes)):
            kept = scratch.lower[node]
            if _counts(kept, scale):
                share = _add_step(kept, scale, False, point, scratch, into)
                first = node // (2 * point.fineness)
                for knot in range(3):
                    add(scratch.by_along, first + knot, point.nodes[node, NODE.along + knot] * share)
                if len(by_lower):
                    terms.add_own(by_lower[node], 0, MODULUS_KNOTS.size, row(kept, KEPT.light), lane, share)
                else:
                    _add_each_light(point.lower_slopes[node], row(kept, KEPT.light), share, scratch)
        for side in range(3):
            for knot in range(CELL_KNOTS.size):
                add(
                    into,
                    at_cell + side * CELL_KNOTS.size + knot,
                    row(star, ROW.west + side) * row(scratch.by_along, knot),
                )
        if not len(by_lower):
            _hand_over(scratch.light, into, at_light)
        elif len(rarities):
            store(each, 3 * stars + batch * WIDTH, _fold(into, rarities, scores[0], scores[2]))
