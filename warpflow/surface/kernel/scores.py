"""The kernel's entry point, which gives each star's ln L and its scores: the derivatives of ln L by the parameters.

The derivative of an integral's logarithm is the mean of its steps' derivatives, each weighed by its share of the
integral. The numerator's steps count positively, and the denominator's negatively.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from warpflow.compiled.functions import exp, log2
from warpflow.compiled.lanes import bits, minimum, store, where
from warpflow.compiled.options import inline, kernel
from warpflow.surface.kernel import integrals, splines
from warpflow.surface.kernel.integrals import MOTION_FIELDS, POSITION_FIELDS
from warpflow.surface.kernel.layout import NODE, RECORD, ROW, WIDTH, Parameters, Scratch, add, numbered, put, row
from warpflow.surface.kernel.terms import LN2
from warpflow.surface.model.fields import FIELD, N_FIELDS, N_SCALARS, SCALAR
from warpflow.surface.model.ripples import N_WAVES
from warpflow.surface.model.selection import MODULUS_KNOTS
from warpflow.surface.model.sightline import DEPTH_KNOTS

#: The rows of the array in which the kernel returns what it finds of each star.
Output = namedtuple("Output", ["log_likelihood", "depth", "outlier_probability", "leverage", "denominator"])
OUTPUT = numbered(Output)
#: A step with a smaller share of every star's integral adds nothing that float32 would keep.
_NEGLIGIBLE = 1e-6
#: These fields act on the outliers too. Every other one acts on the disc alone, through a recorded derivative.
_ON_OUTLIERS = (FIELD.log_density, FIELD.log_outlier_odds, FIELD.modulus_offset)
_ON_HEIGHTS = tuple(field for field in POSITION_FIELDS if field not in _ON_OUTLIERS)


@inline
def _starts(parameters: Parameters) -> tuple[int, int, int, int]:
    """Return where the scores of the scalars, the selection function, the sight lines and the ripples start."""
    scalars = parameters.table.size
    sightlines = scalars + N_SCALARS + len(parameters.brightness) + len(parameters.completeness)
    sightlines += len(parameters.by_extinction) + len(parameters.by_height)
    return scalars, scalars + N_SCALARS, sightlines, sightlines + 3 * DEPTH_KNOTS.size


@inline
def _add_step(
    record: np.ndarray, scale: Any, has_motions: bool, parameters: Parameters, scratch: Scratch, scores: np.ndarray
) -> Any:
    """Add one step of either integral to the scores of the disc and the ripples. Return the step's signed share."""
    disc, outliers = scale * row(record, RECORD.disc), scale * row(record, RECORD.outliers)
    (scalars, _, _, ripples), weights, knots = _starts(parameters), scratch.weights, len(parameters.table)
    by_modulus = (disc + outliers) * row(record, RECORD.by_modulus)
    add(scores, scalars + SCALAR.cusp, disc * row(record, RECORD.by_cusp))
    add(scores, scalars + SCALAR.tails, disc * row(record, RECORD.by_tails))
    add(scores, scalars + SCALAR.dust_scale, by_modulus * row(record, RECORD.extinction))
    add(scores, scalars + SCALAR.dust_saturation, by_modulus * row(record, RECORD.saturation))
    first, stop = splines.shared_weights(row(record, RECORD.radial_position), knots, weights)
    for knot in range(first, stop):
        weight, at = row(weights, knot), knot * N_FIELDS
        add(scores, at + FIELD.log_density, weight * (disc + outliers))
        add(scores, at + FIELD.log_outlier_odds, weight * outliers)
        add(scores, at + FIELD.modulus_offset, weight * by_modulus)
        for field in _ON_HEIGHTS:
            add(scores, at + field, weight * disc * row(record, RECORD.by_field + field))
        if has_motions:
            for field in MOTION_FIELDS:
                add(scores, at + field, weight * disc * row(record, RECORD.by_field + field))
    if parameters.ripples.shape[1]:
        splines.fill_waves(row(record, RECORD.sin), row(record, RECORD.cos), scratch.waves)
        for field in range(1 + has_motions):
            by_ripple = disc * row(record, RECORD.by_ripple_velocity if field else RECORD.by_ripple_height)
            for knot in range(first, stop):
                weight, at = by_ripple * row(weights, knot), ripples + (field * knots + knot) * N_WAVES
                for wave in range(N_WAVES):
                    add(scores, at + wave, weight * row(scratch.waves, wave))
    return disc + outliers


@inline
def _matters(record: np.ndarray, scale: Any) -> bool:
    return bits(abs(scale * (row(record, RECORD.disc) + row(record, RECORD.outliers))) > _NEGLIGIBLE) != 0


@inline
def _add_numerator(
    star: np.ndarray, steps: int, scale: Any, parameters: Parameters, scratch: Scratch, scores: np.ndarray
) -> None:
    selection, lane = _starts(parameters)[1], row(star, ROW.lane)
    for step in range(steps):
        record = scratch.numerator[step]
        if _matters(record, scale):
            share = _add_step(record, scale, True, parameters, scratch, scores)
            position = row(record, RECORD.selection_position)
            splines.add_own(scores, selection, len(parameters.brightness), position, lane, share)
            position = splines.even_position(row(record, RECORD.depth), DEPTH_KNOTS)
            first, stop = splines.shared_weights(position, DEPTH_KNOTS.size, scratch.weights)
            for knot in range(first, stop):
                add(scratch.by_sightline, knot, share * row(scratch.weights, knot))


@inline
def _add_selection(derivatives: np.ndarray, position: Any, share: Any, scratch: Scratch) -> None:
    """Apply the chain rule from one node's row of the selection's table to its splines, for each star by itself."""
    first, low, middle, high = splines.own_weights(position, len(derivatives))
    room = scratch.fields
    put(room, 0, first)
    put(room, 1, share * low)
    put(room, 2, share * middle)
    put(room, 3, share * high)
    for lane in range(WIDTH):
        one, two, three = room[WIDTH + lane], room[2 * WIDTH + lane], room[3 * WIDTH + lane]
        if abs(two) > _NEGLIGIBLE:
            knot, into = np.uintp(room[lane]), scratch.by_selection[lane]
            for at in range(len(into)):
                into[at] += one * derivatives[knot, at] + two * derivatives[knot + np.uintp(1), at]
                into[at] += three * derivatives[knot + np.uintp(2), at]


@inline
def _add_denominator(
    star: np.ndarray, scale: Any, parameters: Parameters, scratch: Scratch, scores: np.ndarray, by_table: np.ndarray
) -> None:
    for node in range(len(parameters.nodes)):
        record = scratch.denominator[node]
        if _matters(record, scale):
            share = _add_step(record, scale, False, parameters, scratch, scores)
            first, position = int(parameters.nodes[node, NODE.first]), row(record, RECORD.selection_position)
            for knot in range(3):
                add(scratch.by_sightline, first + knot, parameters.nodes[node, NODE.depth_weights + knot] * share)
            if len(by_table):
                splines.add_own(by_table[node], 0, MODULUS_KNOTS.size, position, row(star, ROW.lane), share)
            else:
                _add_selection(parameters.selection_derivatives[node], position, share, scratch)


@inline
def _move_sightline_scores(star: np.ndarray, parameters: Parameters, scratch: Scratch, scores: np.ndarray) -> None:
    """Carry the scores of each star's spline in depth on to the parameters that it was made from, and clear them."""
    start, lane = _starts(parameters)[2], row(star, ROW.lane)
    extinctions, heights = len(parameters.by_extinction), len(parameters.by_height)
    for knot in range(DEPTH_KNOTS.size):
        score = row(scratch.by_sightline, knot)
        if not bits(abs(score) > 0.0):
            continue
        for side in range(3):
            add(scores, start + side * DEPTH_KNOTS.size + knot, row(star, ROW.west + side) * score)
        if extinctions:
            position = integrals.extinction_position(star, knot)
            splines.add_own(scores, start - heights - extinctions, extinctions, position, lane, score)
        if heights:
            splines.add_own(scores, start - heights, heights, integrals.height_position(star, knot), lane, score)
        put(scratch.by_sightline, knot, lane * 0.0)


@inline
def _move_selection_scores(by_selection: np.ndarray, scores: np.ndarray, start: int) -> None:
    for lane in range(WIDTH):
        for at in range(by_selection.shape[1]):
            scores[start + at, lane] += by_selection[lane, at]
            by_selection[lane, at] = 0


@inline
def _move_into_totals(own: np.ndarray, sampling_weights: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> Any:
    """Add a batch's scores and their squares to the totals, and clear them. Return each star's leverage."""
    leverage = zero = row(sums, 0) * 0.0
    for at in range(len(sampling_weights)):
        score = row(own, at)
        leverage += sampling_weights[at] * score * score
        add(sums, at, score)
        add(squares, at, score * score)
        put(own, at, zero)
    return leverage


@kernel
def add_batches(
    batches: np.ndarray, steps: np.ndarray, parameters: Parameters, cell: np.ndarray, scratch: Scratch,
    scores: np.ndarray, by_table: np.ndarray, sampling_weights: np.ndarray, output: np.ndarray, parts: np.ndarray,
) -> None:  # fmt: skip
    """Score the (batch, N_ROWS, WIDTH) stars of one cell of longitude, and fill `output`, which is as (OUTPUT, star).

    `cell` has the coefficients of the sight lines' density, as (3, depth knot). The other arrays say what is wanted:

    - With `scores` as (batch, parameter, WIDTH) and no `by_table`, every star's own scores are added there.
    - With three batches of `scores`, and `by_table` as (node, knot, WIDTH), only sums are found. The first batch gets
      them, but for the denominator's derivatives by the selection's table, which go to `by_table`.
    - With `sampling_weights` as well, the third batch gets the sums of squared scores, and the output has leverages.
    - With `parts` as (batch, step, WIDTH), each step's share of the numerator is put there, and nothing is scored.
    """
    selection, stars = _starts(parameters)[1], output.shape[1]
    for batch in range(len(batches)):
        star, first_star = batches[batch], batch * WIDTH
        integrals.fill_sightline(star, cell, parameters, scratch)
        numerator, depth, outlier_share = integrals.numerator(star, steps[batch], parameters, scratch)
        store(output, OUTPUT.depth * stars + first_star, depth)
        if len(parts):
            for step in range(steps[batch]):
                record = scratch.numerator[step]
                put(parts[batch], step, (row(record, RECORD.disc) + row(record, RECORD.outliers)) / numerator)
            continue
        denominator = integrals.denominator(star, parameters, scratch)
        store(output, OUTPUT.denominator * stars + first_star, denominator)
        likelihood = numerator / denominator * (1 / steps[batch])
        position = splines.even_position(row(star, ROW.magnitude), parameters.completeness_knots)
        if len(parameters.completeness):
            likelihood *= exp(splines.own_spline(parameters.completeness, position)[0])
        blunder, present = row(star, ROW.blunder), row(star, ROW.present)
        total = minimum(likelihood, 1e30) + blunder
        # This is the probability that the star is rightly measured, which multiplies all of its scores.
        sound = present * (1.0 - blunder / total)
        store(output, OUTPUT.log_likelihood * stars + first_star, present * LN2 * log2(total / blunder))
        store(output, OUTPUT.outlier_probability * stars + first_star, 1.0 - sound * (1.0 - outlier_share))

        into = scores[min(len(sampling_weights), 1) if len(by_table) else batch]
        if len(parameters.completeness):
            start = selection + len(parameters.brightness)
            splines.add_own(into, start, len(parameters.completeness), position, row(star, ROW.lane), sound)
        _add_numerator(
            star, steps[batch], where(sound > _NEGLIGIBLE, sound / numerator, 0.0), parameters, scratch, into
        )
        _add_denominator(
            star, where(sound > _NEGLIGIBLE, -sound / denominator, 0.0), parameters, scratch, into, by_table
        )
        _move_sightline_scores(star, parameters, scratch, into)
        if not len(by_table):
            _move_selection_scores(scratch.by_selection, into, selection)
        elif len(sampling_weights):
            leverage = _move_into_totals(into, sampling_weights, scores[0], scores[2])
            store(output, OUTPUT.leverage * stars + first_star, leverage)
