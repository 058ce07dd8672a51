"""Tests of a fitted model against its stars.

Each has a p-value, and says how far the rings would move if the misfit that it found were mended. With many stars every
test is significant, so one fails only if its misfit is also of some size.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, eval_legendre, ndtri

from warpflow.surface.model.model import Model
from warpflow.surface.model.selection import ParallaxSelection
from warpflow.surface.model.stars import Stars
from warpflow.surface.results.fitted_model import FittedModel
from warpflow.surface.results.predictions import DistancePrediction, MotionPrediction
from warpflow.surface.results.response import Peak
from warpflow.surface.results.surface_fit import Check

#: The checks take at most this many stars.
MOST_STARS = 16_000
#: A misfit is significant under this p-value.
_SIGNIFICANT = 0.002
#: It is of some size if the ranks are off by this many standard deviations, rms, and mending them moves some ring's
#: tilt or precession by this share of its error.
_LEAST_MISFIT, _LEAST_SHIFT = 0.08, 0.5
#: Larger errors are of some size if they gain this much in ln L for each star.
_LEAST_GAIN = 0.004
#: The errors that are tried: those added in quadrature to ln(distance), and the factors on a parallax's error.
_ADDED_ERRORS, _ERROR_FACTORS = (0.1, 0.2), (1.3, 2.0)
#: Stars are compared in at most this many groups, of at least this many stars.
_MOST_GROUPS, _GROUP_STARS = 25, 60
#: No star's rank counts for more than this many standard deviations.
_MOST_DEVIATION = 3.0


#: Some stars' values of one quantity or of two, under its name in words.
_Quantities = dict[str, tuple[np.ndarray, ...]]


class _Misfit(NamedTuple):
    p_value: float
    #: Its rms in standard deviations, beyond what noise would give.
    size: float
    #: The change in each star's normal deviate that would mend it.
    mending: np.ndarray
    #: What it follows, in words.
    follows: str = ""


def _deviates(ranks: np.ndarray) -> np.ndarray:
    return np.clip(ndtri(ranks), -_MOST_DEVIATION, _MOST_DEVIATION)


def _misfit(chi2: float, terms: int, mending: np.ndarray) -> _Misfit:
    return _Misfit(float(chdtrc(terms, chi2)), float(np.sqrt(max(chi2 - terms, 0) / len(mending))), mending)


def _unevenness(ranks: np.ndarray) -> _Misfit:
    """Test that ranks are uniform, by Neyman's smooth test (1937, Skandinavisk Aktuarietidskrift 20, 149)."""
    degrees = np.arange(1, 5)
    sums = eval_legendre(degrees[:, None], 2 * ranks - 1).sum(axis=1)
    # Ranks that crowd to the middle show only that the model is cautious, as it is with a perfect standard candle.
    tested = (degrees % 2 == 1) | (sums[1] > 0)
    return _misfit(
        (2 * degrees + 1) * tested @ sums**2 / len(ranks),
        len(degrees),
        _deviates((np.argsort(np.argsort(ranks)) + 0.5) / len(ranks)) - _deviates(ranks),
    )


def _groups(*quantities: np.ndarray) -> np.ndarray:
    """Share the stars evenly among groups, by the first quantity and then within each group by the second."""
    count = len(quantities[0])
    each = max(int(np.clip(count // _GROUP_STARS, 1, _MOST_GROUPS) ** (1 / len(quantities))), 1)
    place = np.zeros(count, np.intp)
    for depth, values in enumerate(quantities):
        place[np.lexsort((values, place * each**depth // count))] = np.arange(count)
    return place * each ** len(quantities) // count


def _trend(ranks: np.ndarray, quantities: _Quantities) -> _Misfit:
    """Return the clearest trend of the ranks with any of some quantities, with a p-value that allows for the choice."""
    deviates, misfits = _deviates(ranks), []
    for words, values in quantities.items():
        if np.isfinite(values).mean() > 0.5:
            group = _groups(*values)
            counts = np.bincount(group)
            means = np.bincount(group, deviates) / counts
            chi2 = counts @ means**2 / deviates.var()
            # Only the part of each mean that is not noise is mended.
            mending = -means[group] * max(1 - len(counts) / chi2, 0)
            misfits.append(_misfit(chi2, len(counts), mending)._replace(follows=words))
    clearest = min(misfits, key=lambda misfit: (misfit.p_value, -misfit.size))
    return clearest._replace(p_value=min(clearest.p_value * len(misfits), 1.0))


def _with_larger_errors(model: Model, stars: Stars) -> Iterator[tuple[Model, Stars, str]]:
    selection = model.tracer.selection
    if isinstance(selection, ParallaxSelection):
        # A cut on parallax / error was made with the errors as they were stated.
        low, high = model.tracer.cuts.of("parallax_over_error")
        for factor in _ERROR_FACTORS:
            cuts = replace(
                model.tracer.cuts,
                limits={**model.tracer.cuts.limits, "parallax_over_error": (low / factor, high / factor)},
            )
            larger = model.with_tracer(selection=selection._replace(errors=factor * selection.errors), cuts=cuts)
            yield larger, stars._replace(parallax_error=factor * stars.parallax_error), f"{factor:g} times that"
    else:
        for added in _ADDED_ERRORS:
            yield (
                model,
                stars._replace(log_error=np.hypot(stars.log_error, added)),
                f"{added:.0%} more, added in quadrature",
            )


class Checker:
    """The checks of a fit, on a fair sample of its stars.

    `errors` are those of the rings, as (LEADING quantity, ring). `are_all` says that no fitted star is missing.
    """

    def __init__(self, fitted: FittedModel, stars: Stars, errors: np.ndarray, are_all: bool) -> None:
        # Part of a sample is not at its own peak, and so can gain a little from any change.
        self._least_gain = _LEAST_GAIN * (stars.count if are_all else MOST_STARS)
        self.fitted, self.stars, self._errors, self._are_all = fitted, stars, errors, are_all
        self.distances = DistancePrediction(fitted.model, fitted.vector, stars)
        self.motions = MotionPrediction.of(fitted.model, fitted.vector, stars)
        #: As (distance or along l or along b, star).
        self.ranks = np.array([self.distances.ranks(), *self.motions.ranks()])

    @cached_property
    def _peak(self) -> Peak:
        return Peak(self.fitted, self.stars)

    def _in_errors(self, shifts: np.ndarray) -> np.ndarray:
        """Return the greater of each ring's shifts in tilt and in precession, over its error."""
        return np.nan_to_num(np.fmax(*np.abs(shifts / self._errors)[::2]))

    def _mended(self, which: int, change: np.ndarray) -> Stars:
        stars = self.stars
        if which == 0:
            moved = self.distances.with_values(self.distances.own + change * self.distances.spread)
            # No star is moved across a cut.
            return Stars(
                *np.where(self.fitted.model.tracer.cuts.are_broken_by(moved), np.array(stars), np.array(moved))
            )
        name = ("pm_l_cosb", "pm_b")[which - 1]
        return stars._replace(**{name: getattr(stars, name) + change * self.motions.scale[which - 1]})

    def _of_ranks(self, name: str, which: int, rows: np.ndarray, misfit: _Misfit) -> Check:
        finding = f"they follow {misfit.follows}" if misfit.follows else ""
        if misfit.p_value > _SIGNIFICANT or misfit.size < _LEAST_MISFIT:
            return Check(name, misfit.p_value, True, misfit.size, "", [0.0] * self._errors.shape[1])
        change = np.zeros(self.stars.count)
        change[rows] = misfit.mending
        shifts = self._in_errors(self._peak.response(self.fitted.model, self._mended(which, change)).shifts)
        passed = bool(shifts.max() < _LEAST_SHIFT)
        return Check(name, misfit.p_value, passed, misfit.size, finding, shifts.tolist())

    def _of_errors(self) -> Check:
        """Test by the likelihood ratio whether larger errors in distance fit the stars better."""
        gain, shifts, finding = 0.0, np.zeros(self._errors.shape[1]), ""
        for model, stars, words in _with_larger_errors(self.fitted.model, self.stars):
            response = self._peak.response(model, stars)
            # The gradient of part of a sample is no prior's balance, and a long step against it only seems to gain.
            shown = response.gain - (0 if self._are_all else max(response.by_gradient, 0))
            if shown <= gain:
                break
            gain, shifts, finding = shown, self._in_errors(response.shifts), f"the stars are fitted better with {words}"
        p_value, per_star = float(chdtrc(1, 2 * gain)), gain / self.stars.count
        passed = bool(p_value > _SIGNIFICANT or gain < self._least_gain)
        return Check("distance_errors", p_value, passed, float(np.sqrt(2 * per_star)), finding, shifts.tolist())

    def run(self) -> Sequence[Check]:
        stars, every = self.stars, np.flatnonzero(np.isfinite(self.ranks[0]))
        # A distance's rank may be set only against what it was conditioned on.
        given: _Quantities = {"the place on the sky": (stars.l, stars.b), "the latitude": (stars.b,)}
        given |= {"the magnitude": (stars.magnitude,)} if stars.by_parallax else {}
        checks = [
            self._of_errors(),
            self._of_ranks("distances", 0, every, _unevenness(self.ranks[0, every])),
            self._of_ranks("distance_trends", 0, every, _trend(self.ranks[0, every], _taken(given, every))),
        ]
        if len(moving := np.flatnonzero(np.isfinite(self.ranks[1:].sum(axis=0)))) < _GROUP_STARS:
            return checks
        x, y, _ = stars.position(stars.rough_distance, self.fitted.model.sun)
        in_plane: _Quantities = {"the radius and the azimuth": (np.hypot(x, y), np.arctan2(y, -x))}
        others: _Quantities = {
            "the latitude": (stars.b,),
            "the magnitude": (stars.magnitude,),
            "the colour": (stars.colour,),
        }
        return [
            *checks,
            self._of_ranks("rotation_trends", 1, moving, _trend(self.ranks[1, moving], _taken(in_plane, moving))),
            self._of_ranks(
                "vertical_trends", 2, moving, _trend(self.ranks[2, moving], _taken(in_plane | others, moving))
            ),
        ]


def _taken(quantities: _Quantities, rows: np.ndarray) -> _Quantities:
    return {words: tuple(each[rows] for each in values) for words, values in quantities.items()}
