"""The systematic errors that need no twin: how the fit answers to one changed assumption at a time.

A change alters the scores of a draw at its peak, and a few steps with the same information turn that into a shift.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from warpflow.gaia.dust.table import table_axes
from warpflow.gaia.sun import Sun
from warpflow.poles.peak import wrap
from warpflow.surface.blas import one_blas_thread
from warpflow.surface.climb import Climb, Goal, climb_to
from warpflow.surface.cuts import Extremes, Window
from warpflow.surface.draws import Draw
from warpflow.surface.dust import Colours, Dust, builtin_pattern
from warpflow.surface.fit import Solution
from warpflow.surface.light import ParallaxLight
from warpflow.surface.likelihood import Likelihood, Pass
from warpflow.surface.rings import QUANTITIES, quantities
from warpflow.surface.setting import Setting
from warpflow.surface.stars import Stars

#: The values that have a systematic error.
BUDGETED = ("tilt", "twist", "precession")
PARTS = ("parallax_zero_point", "distance_scale", "sun_distance", "sun_height", "sun_velocity", "dust")
#: Every change is made to the same stars, so this many show a shift well enough.
MOST_STARS = 15_000
#: The gain in ln L within which a draw is near enough to its peak to have the peak's curvature.
_NEAR_PEAK = 1.0
#: The information is only roughly the curvature, so each shift is mended until it promises less than this gain, in
#: at most so many passes. See `Climb`.
_MENDED, _MENDING, _DAMPING = 1.0, 14, 0.3
#: In degrees: about the latitude of a far ring's highest point, over which a map's error changes from south to north.
_DUST_LATITUDE = 3.0
DUST_PATTERNS = 5


class Variation(NamedTuple):
    """One assumption, changed by its uncertainty."""

    part: str
    size: float
    #: Of the Sun's velocity, or which of the patterns by which the dust may be wrong.
    axis: int = 0

    def of(self, part: str) -> float:
        return self.size if part == self.part else 0.0

    def moved(self, sun: Sun) -> Sun:
        velocity = np.add(sun.velocity, self.of("sun_velocity") * (np.arange(3) == self.axis))
        return Sun(sun.distance + self.of("sun_distance"), sun.height + self.of("sun_height"), tuple(velocity))


def variations(sizes: Mapping[str, Any], by_parallax: bool, by_distance: bool) -> list[Variation]:
    """Those that are turned on, and that bear on stars with such measurements."""
    absent = ["parallax_zero_point"] * (not by_parallax) + ["distance_scale"] * (not by_distance)
    return [
        Variation(part, size, axis)
        for part, value in sizes.items()
        for axis, size in enumerate(np.atleast_1d(value).tolist())
        if size and part not in absent
    ]


def in_quadrature(parts: Sequence[str], varied: Sequence[Variation], shifts: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a budget, from the shifts as (variation, BUDGETED, ...)."""
    columns = {}
    for index, name in enumerate(BUDGETED):
        squares = (wrap(shifts[:, index]) if name == "twist" else shifts[:, index]) ** 2
        columns[f"{name}_systematic"] = np.sqrt(squares.sum(axis=0))
        for part in parts:
            chosen = np.array([variation.part == part for variation in varied], bool)
            columns[f"{name}_systematic_{part}"] = np.sqrt(squares[chosen].sum(axis=0))
    return columns


def _changed(stars: Stars, variation: Variation, from_parallax: bool) -> Stars:
    offset = variation.of("parallax_zero_point")
    log_distance = stars.log_distance + np.log1p(variation.of("distance_scale"))
    if from_parallax:
        log_distance = np.where(stars.log_error == 0, -np.log(np.exp(-stars.log_distance) + offset), log_distance)
    return stars._replace(parallax=stars.parallax + offset, log_distance=log_distance)


def _misjudged(dust: Dust, variation: Variation) -> Dust:
    """The fit finds the scale, and small clouds average out. What moves a ring is an error across the whole sky."""
    l, b, _ = table_axes(dust.step)
    sin, cos = (np.sqrt(2) * wave(np.radians(l))[:, None] for wave in (np.sin, np.cos))
    north = np.tanh(b / _DUST_LATITUDE)
    pattern = (north, north * sin, north * cos, sin, cos)[variation.axis] / np.sqrt(DUST_PATTERNS)
    return dust._replace(a_g=dust.a_g * (1 + variation.size * pattern[..., None]).astype(np.float32))


def with_dust_patterns(varied: Sequence[Variation]) -> list[Variation]:
    """As `shifts` takes them."""
    return [
        each._replace(axis=at) for each in varied for at in (range(DUST_PATTERNS) if each.of("dust") else [each.axis])
    ]


def _changed_setting(setting: Setting, edge: Stars, variation: Variation) -> Setting:
    """The cuts move with the stars at the `edge` of the sample."""
    sun, light = variation.moved(setting.sun), setting.light
    if isinstance(light, ParallaxLight):
        light = light._replace(window=Window.around(edge.parallax_error, edge.parallax))
    dust = _misjudged(setting.dust, variation) if variation.of("dust") else setting.dust
    return replace(setting, light=light, extremes=Extremes.of(edge, sun), dust=dust, sun=sun)


def _dust(draw: Draw, source: str) -> Dust:
    """That which a fit chose for itself."""
    if source != "colours":
        return builtin_pattern()
    colours = Colours.of(stars := draw.first()[0])
    return colours.learn(colours.sums(stars, stars.rough_distance))


def _answer(likelihood: Likelihood, peak: Climb) -> np.ndarray:
    """How far another likelihood moves the peak. What slope was left there is taken off, so no change gives 0."""

    def at(vector: np.ndarray) -> Pass:
        found, slope = likelihood(vector), peak.here.gradient
        return Pass(vector, found.value - slope @ (vector - peak.here.vector), found.gradient - slope)

    climb = replace(peak, here=at(peak.here.vector))
    for _ in range(_MENDING):
        if climb.promise < _MENDED:
            break
        # A new stiffness would need a new factor, which costs more than the steps that it saves.
        climb = replace(climb.after(at(climb.next_vector)), stiffness=0.0)
    return climb.next_vector - peak.here.vector


@one_blas_thread()
def shifts(
    draw: Draw, fit: Mapping[str, Any], dust: Dust | None, varied: Sequence[Variation], from_parallax: bool
) -> np.ndarray:
    """As (variation, BUDGETED, ring). `dust` is as `begin` had it. `from_parallax` says what the exact distances were
    made from."""
    radius, (stars, threshold) = draw.selection.radius, draw.first(MOST_STARS)
    moves = np.zeros((len(varied), len(BUDGETED), len(radius)))
    if not (varied and fit.get("dust")):
        return moves
    disc, solved, ripples, _ = Solution.from_plain(fit["solution"])
    setting = Setting.of(disc, stars, draw.outermost(), dust or _dust(draw, fit["dust"]["source"]), draw.selection.sun)
    setting = setting.near(solved, radius, stars.count)
    likelihood, prior, watched = Likelihood(setting, stars, threshold), ripples.prior(setting), np.empty((0, 0))
    start = np.append(setting.start(solved), prior.usual[setting.slices.ripples])
    near = climb_to(likelihood, likelihood(start, True), prior, Goal(watched, 0, _NEAR_PEAK))
    point = likelihood(near.here.vector, True)
    peak = Climb(point, point.information, prior._replace(usual=point.vector), Goal(watched, 0, 0), _DAMPING)

    def values(vector: np.ndarray) -> np.ndarray:
        return quantities((disc.picking(radius) @ vector).T, radius)[[QUANTITIES.index(name) for name in BUDGETED]]

    edge = Stars(*np.hstack([np.array(stars), np.array(draw.outermost())]))
    for move, each in zip(moves, varied, strict=True):
        changed = _changed_setting(setting, _changed(edge, each, from_parallax), each)
        step = _answer(Likelihood(changed, _changed(stars, each, from_parallax), threshold), peak)
        move[:] = values(solved + step[: disc.size]) - values(solved)
    return moves
