"""Learning the extinction from the colours of the stars that are fitted.

Those stars are a biased sample of the dust, since a limit in magnitude or in colour keeps the ones that lie behind
holes. So this is a truncated regression. Each star's colour is compared with the colours that it could have had and
still be in the sample, and the map is corrected until the two agree.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from warpflow.gaia.sun import Sun
from warpflow.surface.inference.edges import sharp_upper_edge
from warpflow.surface.inference.tomography import DustDensity
from warpflow.surface.kernel.likelihood import Likelihood
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.extinction import PER_COLOUR, Extinction
from warpflow.surface.model.model import Model
from warpflow.surface.model.sightline import DUST_STEP, LEAST_DEPTH, depth_of, distance_modulus
from warpflow.surface.model.splines import EvenKnots, difference_precision
from warpflow.surface.model.stars import Stars

#: This share of the stars is taken to be bluer than an unreddened one.
_BLUEST = 0.02
#: If the blue stars were cut, an unreddened one is taken to be this much bluer than the rest. Too much would only add a
#: constant to the map, which the fit absorbs, but too little would hide the thinner dust.
_BEYOND_BLUE_LIMIT = 0.4
#: In magnitudes. A cut on colour leaves hardly a star within this of its far side.
_SHARP = 0.02
#: A limit in magnitude may be soft, so only this brightest share of the stars is used, whose limit is then sharp. A
#: luminous tracer's faintest stars are a long tail that shows the thickest dust. So stars are also used up to this many
#: magnitudes short of nearly all of them.
_BRIGHTEST, _SOFTEST, _NEARLY_ALL = 0.9, 1.0, 0.995
#: The regression is linearised again up to this many times, until the stars' extinctions move by under this rms in mag.
_MOST_ROUNDS, _SETTLED = 10, 0.008
#: The intrinsic colour is a spline on these knots in the reddening-free absolute magnitude. Its first and second
#: differences have these prior widths, and this many stars are enough to fit it.
_LUMINOSITY_KNOTS, _COLOUR_WIDTHS, _COLOUR_STARS = EvenKnots.spanning(-10, 6, 0.5), (0.4, 0.02), 25_000
#: It is also linear in radius up to this many kpc. A gradient steeper than this, in magnitudes per kpc, is more than
#: metallicity gives, and would only be cancelling false dust.
_GRADIENT_END, _STEEPEST_GRADIENT = 18.0, 0.04
#: A tracer is a standard candle if nine in ten of its stars lie within this range of that magnitude.
_CANDLE_RANGE = 2.0
#: That is judged by the stars whose distances have at most this relative error, or else by this best share of them.
_PRECISE, _BEST_SHARE = 0.1, 0.2
#: The candidates for the softening in magnitudes and for the scatter, and the stars that choose between them.
_SOFTENINGS, _SCATTERS, _CHOOSING = (0.5, 1.0, 2.0, 4.0), np.geomspace(0.02, 0.6, 20), 4_000
#: In magnitudes: a colour that no star has.
_UNLIMITED = 99.0
#: In units of the scatter: the most that a residual counts for, and the farthest into a tail that a limit may lie.
_MOST_RESIDUAL, _FARTHEST_LIMIT = 3.5, 2.2
#: A narrow window leaves a colour little variance. It counts as at least this share, or a correction would overshoot.
_LEAST_VARIANCE = 0.1


def _cut_on(colours: np.ndarray) -> float:
    """Return the cut at which some colours end, or infinity. An edge that the dust itself makes is not so sharp."""
    return edge.limit if (edge := sharp_upper_edge(colours, _SHARP)) else np.inf


def _faintest_used(magnitude: np.ndarray) -> float:
    if not len(magnitude):
        return np.inf
    most, nearly_all = np.quantile(magnitude, [_BRIGHTEST, _NEARLY_ALL])
    return float(max(most, nearly_all - _SOFTEST))


def _free_absolute_magnitude(stars: Stars, distance: np.ndarray) -> np.ndarray:
    """Return the absolute magnitude that no reddening changes."""
    return stars.magnitude - PER_COLOUR * stars.colour - distance_modulus(distance)


def _outward(stars: Stars, distance: np.ndarray, sun: Sun) -> np.ndarray:
    """Return how far beyond the Sun's radius the stars lie, as far as the gradient in colour reaches."""
    return np.minimum(stars.radius(distance, sun), _GRADIENT_END) - sun.distance


def _is_standard_candle(stars: Stars) -> bool:
    """Judge by the best distances, since the errors of the others would spread any tracer's absolute magnitudes."""
    absolute = _free_absolute_magnitude(stars, stars.rough_distance)
    absolute, error = absolute[np.isfinite(absolute)], stars.relative_error[np.isfinite(absolute)]
    if not len(absolute):
        return True
    best = absolute[error <= max(_PRECISE, np.quantile(error, _BEST_SHARE))]
    return bool(np.ptp(np.quantile(best, [0.05, 0.95])) < _CANDLE_RANGE)


class _Colours(NamedTuple):
    """Some stars' colours, and what the regression needs to predict them."""

    #: These are as (own, bluest or reddest, star). The last two are the limits within which it would have been kept.
    colours: np.ndarray
    #: Each star's node in the map, its reddening-free absolute magnitude, and its radius less the Sun's.
    nodes: np.ndarray
    absolute: np.ndarray
    outward: np.ndarray

    def unlimited(self) -> "_Colours":
        own = self.colours[0]
        return self._replace(colours=np.array([own, own * 0 - _UNLIMITED, own * 0 + _UNLIMITED]))

    def first(self, most: int) -> "_Colours":
        return _Colours(*(each[..., :most] for each in self))


class Reddening(NamedTuple):
    """How one tracer's colours scatter about a map of the extinction, and how the sample's limits truncate them.

    A star's ln(excess + softening) is Gaussian. That stands both for its intrinsic colour, whose scatter is constant,
    and for clouds too small to map, whose scatter grows with the extinction.
    """

    dust: DustDensity
    #: The intrinsic colour's coefficients on _LUMINOSITY_KNOTS.
    intrinsic: np.ndarray
    colour_limits: tuple[float, float]
    #: The stars that are used are brighter than this, in the magnitudes of the cuts.
    faintest: float
    cuts: Cuts
    is_standard_candle: bool
    softening: float = 1.0
    scatter: float = 0.3
    #: The intrinsic colour's change in one kpc of radius.
    gradient: float = 0.0

    @property
    def extinction(self) -> Extinction:
        return self.dust.extinction

    def _colours(self, stars: Stars, distance: np.ndarray) -> _Colours:
        # This is how much more extinction in G each star could have had, and still be among those that are used.
        margin = (self.faintest - self.cuts.magnitude(stars)) * PER_COLOUR / (PER_COLOUR - self.cuts.colour_term)
        margin = np.nan_to_num(margin, nan=np.inf)
        bluest, reddest = self.colour_limits
        used = np.flatnonzero((margin > 0) & (stars.colour >= bluest) & (stars.colour <= reddest))
        stars, distance, margin = stars.take(used), distance[used], margin[used]
        # With more dust in front of it, a star would have been both redder and fainter.
        colours = stars.colour, np.full(stars.count, bluest), np.minimum(reddest, stars.colour + margin / PER_COLOUR)
        places = (*self.extinction.grid_position(stars), (depth_of(distance) - LEAST_DEPTH) / DUST_STEP)
        nodes = np.ravel_multi_index([(it + 0.5).astype(np.intp) for it in places], self.extinction.a_g.shape, "clip")
        absolute = _free_absolute_magnitude(stars, distance)
        colours = np.clip(colours, -_UNLIMITED, _UNLIMITED)
        return _Colours(colours, nodes, np.nan_to_num(absolute), _outward(stars, distance, self.cuts.sun))

    def _excesses(self, stars: _Colours) -> np.ndarray:
        """Return the colours less the intrinsic ones, in magnitudes of A_G."""
        knots, weights = _LUMINOSITY_KNOTS.nonzero(stars.absolute)
        intrinsic = np.sum(self.intrinsic[knots] * weights, axis=0) + self.gradient * stars.outward
        return PER_COLOUR * (stars.colours - intrinsic)

    def posterior_distances(self, stars: Stars, model: Model, vector: np.ndarray) -> np.ndarray:
        """Return the distances at which a fit of the disc puts some stars.

        A standard candle is given the magnitude that it would have behind the map's dust, and not its own. Otherwise
        one behind a small cloud would seem farther than it is, and would carry that cloud outward. Another tracer's own
        extinction is not known well enough for this, and its magnitude says less of its distance.
        """
        if self.is_standard_candle:
            intrinsic = self.intrinsic[0] + self.gradient * _outward(stars, stars.rough_distance, self.cuts.sun)
            excess = PER_COLOUR * (stars.colour - intrinsic) - self.extinction.at(stars, stars.rough_distance)
            stars = stars._replace(magnitude=stars.magnitude - np.nan_to_num(excess))
        return Likelihood(model, stars).mean_distances(vector)

    def _residuals(self, stars: _Colours, softening: float) -> np.ndarray:
        """Return ln(excess + softening) less its expected value, for the own colours and for their limits."""
        expected = self.extinction.a_g.take(stars.nodes)
        return np.log(np.maximum(self._excesses(stars) + softening, 0.01) / (expected + softening))

    def _derivatives(self, stars: _Colours) -> tuple[np.ndarray, np.ndarray]:
        """Return each star's score and information for the expected ln(excess + softening)."""
        own, low, high = self._residuals(stars, self.softening) / self.scatter
        # Truncation alone would let the map grow without end where the stars lie near a limit. But a star is seldom
        # seen far in a tail, so such a limit is moved out, and its star then draws the map back.
        is_far = (low > _FARTHEST_LIMIT) | (high < -_FARTHEST_LIMIT)
        low, high = np.minimum(low, _FARTHEST_LIMIT), np.maximum(high, -_FARTHEST_LIMIT)
        inside = ndtr(high) - ndtr(low) + 1e-9
        at_low, at_high = np.exp(-0.5 * np.array([low, high]) ** 2) / np.sqrt(2 * np.pi) / inside
        mean = at_low - at_high
        variance = np.where(is_far, 1, 1 + low * at_low - high * at_high - mean**2)
        score = np.clip(own - mean, -_MOST_RESIDUAL, _MOST_RESIDUAL) / self.scatter
        return score, np.maximum(variance, _LEAST_VARIANCE) / self.scatter**2

    def _sums(self, stars: _Colours) -> np.ndarray:
        sums = [np.bincount(stars.nodes, each, self.extinction.a_g.size) for each in self._derivatives(stars)]
        return np.array(sums, np.float32).reshape(2, *self.extinction.a_g.shape)

    def sums(self, stars: Stars, distance: np.ndarray) -> np.ndarray:
        """Return the gradient and the information of the colours' ln L by ln(A_G + softening), at each node."""
        return self._sums(self._colours(stars, distance))

    def corrected(self, sums: np.ndarray) -> "Reddening":
        """Improve the map, as far as the `sums` of some stars demand."""
        return self._replace(dust=self.dust.improved(sums[0], sums[1], self.softening))

    def _with_fitted_intrinsic_colours(self, stars: _Colours) -> "Reddening":
        """Refit how the colour varies with luminosity. Its mean stays, since nearby dust would have the same effect.

        Only the luminous giants are seen from afar. They are also the reddest, which would otherwise pass for dust.
        A standard candle keeps one colour. Its magnitudes differ mostly by their errors, which are biased where the
        stars run out, and would put false dust there.
        """
        if self.is_standard_candle:
            return self
        (score, information), weights = self._derivatives(stars), _LUMINOSITY_KNOTS.weights(stars.absolute)
        means, softened = weights.mean(axis=0), self.extinction.a_g.take(stars.nodes) + self.softening
        design = (weights - means).T * PER_COLOUR / softened
        prior = sum(difference_precision(len(means), order, width) for order, width in enumerate(_COLOUR_WIDTHS, 1))
        step = np.linalg.lstsq(design * information @ design.T + prior, design @ score - prior @ self.intrinsic)[0]
        return self._replace(intrinsic=self.intrinsic + step - means @ step)

    def _with_fitted_gradient(self, stars: _Colours) -> "Reddening":
        """Refit how the colour varies with radius. The outer disc is bluer, which would otherwise hide its dust."""
        (score, information), a_g = self._derivatives(stars), self.extinction.a_g.take(stars.nodes)
        design = stars.outward * PER_COLOUR / (a_g + self.softening)
        step = design @ score / (design**2 @ information + _STEEPEST_GRADIENT**-2)
        # The map then takes back much of a step, so it is doubled. A red limit biases it, so there it is not.
        gradient = self.gradient + step * (1 if np.isfinite(self.colour_limits[1]) else 2)
        return self._replace(gradient=float(np.clip(gradient, -_STEEPEST_GRADIENT, _STEEPEST_GRADIENT)))

    def _with_fitted_scatter(self, stars: _Colours) -> "Reddening":
        log_likelihoods, excess = [], self._excesses(stars)[0]
        for softening in _SOFTENINGS:
            own, low, high = self._residuals(stars, softening)[:, None] / _SCATTERS[:, None]
            density = np.exp(-0.5 * own**2) / (ndtr(high) - ndtr(low) + 1e-9)
            density /= _SCATTERS[:, None] * np.maximum(excess + softening, 0.01)
            log_likelihoods.append(np.log(density + 1e-3).sum(axis=1))
        row, column = divmod(int(np.argmax(log_likelihoods)), len(_SCATTERS))
        return self._replace(softening=_SOFTENINGS[row], scatter=float(_SCATTERS[column]))

    def _after_round(self, stars: _Colours) -> "Reddening":
        reddening = self.corrected(self._sums(stars))._with_fitted_intrinsic_colours(stars.first(_COLOUR_STARS))
        return reddening._with_fitted_scatter(stars.first(_CHOOSING))

    @classmethod
    def rough(cls, stars: Stars, cuts: Cuts) -> "Reddening":
        """Learn a first map, with each star at its own rough distance."""
        bluest, reddest = -_cut_on(-stars.colour), _cut_on(stars.colour)
        magnitude = cuts.magnitude(stars)[np.isfinite(stars.magnitude)]
        unreddened = np.nanquantile(stars.colour, _BLUEST) - _BEYOND_BLUE_LIMIT * np.isfinite(bluest)
        reddening = cls(
            DustDensity.layer(),
            np.full(_LUMINOSITY_KNOTS.size, unreddened),
            (bluest, reddest),
            _faintest_used(magnitude),
            cuts,
            _is_standard_candle(stars),
        )
        colours = reddening._colours(stars, stars.rough_distance)
        # The first round ignores the limits. A poor map has a large scatter, with which they would inflate it.
        return reddening._after_round(colours.unlimited())._after_round(colours)

    def refined(self, stars: Stars, distance: np.ndarray) -> "Reddening":
        """Improve the map until it settles, with the stars at the distances that a fit of the disc gives them.

        A far star's parallax says little, so its distance rests on where the disc lies along its sight line. A guess
        that ignored the warp would misplace the dust in just the warp's pattern.
        """
        reddening, colours = self, self._colours(stars, distance)
        for _ in range(_MOST_ROUNDS):
            # The first map's faults would pass for a gradient, so only these later rounds fit one.
            before, reddening = reddening, reddening._after_round(colours)._with_fitted_gradient(colours)
            if np.std((reddening.extinction.a_g - before.extinction.a_g).take(colours.nodes)) < _SETTLED:
                break
        return reddening
