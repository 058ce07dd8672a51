"""Stars as the kernel takes them: in batches of neighbours, each with the distances to sum over."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from warpflow.compiled.options import kernel
from warpflow.gaia.astrometry import dot, sky_axes
from warpflow.gaia.sun import Sun, sun_velocity, tip_axes
from warpflow.surface import sight
from warpflow.surface.setting import Setting
from warpflow.surface.stars import EXACT, Stars
from warpflow.surface.terms import FREEDOM, ROW, ROWS, STRAY_SPEED, WIDTH, aligned_zeros
from warpflow.units import PROPER_MOTION_UNIT

#: The sum over a star's distance reaches this many errors to either side, in steps of at most this many.
_REACH, _STEP_ERRORS = 4.0, 1.3
#: The error of a distance from the rotation, over dispersion / transverse speed.
_MOTION_ERRORS = 1.3
#: In km/s. A radial velocity with a larger error says no more than the rotation does. None beats the least.
USELESS, LEAST_ERROR = 50.0, 0.1
#: The likelihood of a star that is wrongly measured, per ln(distance) or per mas and magnitude.
FLOOR = 1e-4
#: The stars of a block. Their scores fit a core's cache.
_BLOCK = 1024


class Block(NamedTuple):
    """Some stars of one cell."""

    cell: int
    #: Where the stars are in the fit's list.
    rows: np.ndarray
    #: As (batch, ROWS, WIDTH), and the steps of each batch's sum.
    batches: np.ndarray
    steps: np.ndarray


def _log_t_peak(dimensions: int) -> float:
    return float(gammaln((FREEDOM + dimensions) / 2) - gammaln(FREEDOM / 2)) - dimensions / 2 * math.log(
        math.pi * FREEDOM
    )


def _fill_motions(rows: np.ndarray, stars: Stars, sun: Sun) -> None:
    axes, carried = sky_axes(stars.l, stars.b), sun_velocity(sun).astype(np.float32)
    toward, moves = tip_axes(axes.outward, sun), np.isfinite(stars.pm_l_cosb + stars.pm_b)
    recedes = moves & np.isfinite(stars.radial_velocity) & ~(stars.radial_velocity_error > USELESS)
    proper = PROPER_MOTION_UNIT * tip_axes(stars.pm_l_cosb * axes.east + stars.pm_b * axes.north, sun)
    rows[ROW.sight_x : ROW.sight_z + 1] = toward
    rows[ROW.proper_x : ROW.proper_z + 1] = np.where(moves, proper, 0)
    along = np.where(recedes, stars.radial_velocity, -dot(carried, toward))
    rows[ROW.steady_x : ROW.steady_z + 1] = carried + along * toward
    rows[ROW.noise_l] = (PROPER_MOTION_UNIT * np.fmax(stars.pm_l_cosb_error, 0)) ** 2
    rows[ROW.noise_b] = (PROPER_MOTION_UNIT * np.fmax(stars.pm_b_error, 0)) ** 2
    variance = np.fmax(stars.radial_velocity_error, 0) ** 2 + LEAST_ERROR**2
    rows[ROW.precision], rows[ROW.moves], rows[ROW.dimensions] = recedes / variance, moves, 2 + recedes
    peak = np.where(recedes, np.float32(_log_t_peak(3)), np.float32(_log_t_peak(2)))
    rows[ROW.log_norm] = moves * (peak - 0.5 * recedes * np.log(variance))
    rows[ROW.log_stray_norm] = moves * (peak - rows[ROW.dimensions] * math.log(STRAY_SPEED))


def _fill_distances(rows: np.ndarray, stars: Stars, setting: Setting) -> np.ndarray:
    """Return the steps that each star wants. ROW.step gets the length of its whole range."""
    guess, blur = stars.rough_distance, stars.relative_error
    exact, reach = blur < EXACT, _REACH * stars.parallax_error
    # Where a star's distance and its parallax disagree, the range lies between them.
    near = np.fmax(1 / (np.maximum(stars.parallax, 0) + reach), np.exp(stars.log_distance - _REACH * stars.log_error))
    far = np.fmin(1 / np.maximum(stars.parallax - reach, 0), np.exp(stars.log_distance + _REACH * stars.log_error))
    best = guess
    if not stars.by_parallax:
        share = np.nan_to_num((blur / (stars.parallax_error * guess)) ** 2)
        best = guess / (1 + share * np.nan_to_num(stars.parallax * guess - 1))
    low, high = (
        sight.depth_of(np.where(exact, best, end).clip(sight.NEAREST, sight.FARTHEST))
        for end in (np.minimum(near, far), np.maximum(near, far))
    )
    rows[ROW.first], rows[ROW.step] = low, high - low
    rows[ROW.parallax], rows[ROW.per_parallax] = np.nan_to_num([stars.parallax, ~exact / stars.parallax_error])
    rows[ROW.log_distance], rows[ROW.per_log] = np.log(guess), np.nan_to_num(~exact / stars.log_error)
    rows[ROW.magnitude], rows[ROW.handicap] = np.nan_to_num(stars.magnitude), setting.light.handicap(stars)
    # An exact star's one step is as long as makes its Gaussian's sum come to 1.
    error, unit = (stars.parallax_error, best**2) if stars.by_parallax else (stars.log_error, best)
    length = np.where(exact, unit / (best + sight.OFFSET), (high - low) / (math.sqrt(2 * math.pi) * error))
    rows[ROW.log_weight] = np.log(np.maximum(length, 1e-9))
    rows[ROW.floor] = FLOOR * np.exp(rows[ROW.log_stray_norm] + 2 * rows[ROW.moves] * rows[ROW.log_distance])
    # A cold star's motion along the plane can place it more closely than its measurements do.
    blur = np.fmin(blur, _MOTION_ERRORS * setting.dispersion / np.abs(PROPER_MOTION_UNIT * stars.pm_l_cosb * guess))
    step = np.clip(_STEP_ERRORS * blur * guess / (guess + sight.OFFSET), 1e-3, setting.nodes.step)
    return np.ceil((high - low) / step).clip(1, sight.MOST_STEPS).astype(np.int64)


def _fill_cuts(rows: np.ndarray, stars: Stars, setting: Setting) -> None:
    ends = setting.extremes.reach(stars, rows[ROW.sight_x : ROW.sight_z + 1], setting.sun)
    near, far = (np.clip(end, 1e-3, 1e6) for end in ends)
    if stars.by_parallax:
        rows[ROW.near], rows[ROW.far], rows[ROW.blur] = -1 / near, np.where(far < 1e6, -1 / far, 1e3), 0
    else:
        rows[ROW.near], rows[ROW.far], rows[ROW.blur] = np.log(near), np.log(far), stars.log_error**2


@kernel
def _deal(rows: np.ndarray, dust: np.ndarray, stars: np.ndarray, steps: np.ndarray, batches: np.ndarray) -> None:
    own = np.empty(WIDTH, np.uintp)
    for batch in range(len(batches)):
        into = batches[batch]
        for lane in range(WIDTH):
            own[lane] = stars[min(batch * WIDTH + lane, len(stars) - 1)]
        # The lanes are innermost, so that their stars come from memory side by side.
        for row in range(ROW.dust):
            for lane in range(WIDTH):
                into[row, lane] = rows[own[lane], row]
        for node in range(dust.shape[1]):
            for lane in range(WIDTH):
                into[np.uintp(ROW.dust + node), lane] = dust[own[lane], node]
        for lane in range(WIDTH):
            into[ROW.step, lane] /= steps[batch]
            into[ROW.first, lane] += 0.5 * into[ROW.step, lane]
            into[ROW.lane, lane], into[ROW.present, lane] = lane, batch * WIDTH + lane < len(stars)


def make_blocks(stars: Stars, setting: Setting) -> list[Block]:
    stars = Stars(*(np.asarray(column, np.float32) for column in stars))
    rows: Any = np.zeros((ROW.dust, stars.count), np.float32)
    with np.errstate(all="ignore"):
        _fill_motions(rows, stars, setting.sun)
        wanted = _fill_distances(rows, stars, setting)
        _fill_cuts(rows, stars, setting)
    cell, rows[ROW.west : ROW.east + 1] = setting.cells.weights(stars.l)
    middle = rows[ROW.first] + rows[ROW.step] / 2
    # Neighbours in a batch take about as many steps, and cross the same knots.
    order = np.argsort(cell * 1000.0 + wanted // 4 * 10 + middle)
    rows, dust, blocks = np.ascontiguousarray(rows.T), setting.dust.along(stars), []
    for alike in np.split(order, np.flatnonzero(np.diff(cell[order])) + 1) if stars.count else ():
        for chosen in np.split(alike, range(_BLOCK, len(alike), _BLOCK)):
            steps = np.maximum.reduceat(wanted[chosen], range(0, len(chosen), WIDTH))
            batches = aligned_zeros(len(steps), ROWS, WIDTH)
            _deal(rows, dust, chosen, steps, batches)
            blocks.append(Block(int(cell[chosen[0]]), chosen, batches, steps))
    return blocks
