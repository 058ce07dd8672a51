"""The selection function: the probability that a star at a given distance is in the sample.

It depends on the apparent modulus, which is the distance modulus plus the extinction. For stars with distances it is
one learnt spline in that modulus, which stands for any limit in magnitude. For stars with parallaxes, the magnitude
also tells of the distance and sets the error. So a luminosity function and a completeness in magnitude are learnt, and
the selection function is their integral over magnitude.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, ndtr, ndtri

from warpflow.surface.model.criteria import inclusion_probability
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.sightline import Nodes
from warpflow.surface.model.splines import EvenKnots, difference_precision
from warpflow.surface.model.stars import Stars

#: The apparent modulus runs from that of the nearest star to past where the brightest supergiant is lost.
LEAST_MODULUS, MOST_MODULUS = 7.25, 26.0
MODULUS_KNOTS = EvenKnots.spanning(LEAST_MODULUS, MOST_MODULUS, 0.25)
#: An average over the errors of similar stars takes the first quantiles, and one over a Gaussian takes the second.
_ERROR_QUANTILES, _GAUSSIAN_QUANTILES = np.arange(1, 6, 2) / 6, np.arange(1, 24, 2) / 24
#: In magnitudes. The luminosity function is blurred by this, as a narrower one would fall between two distances.
_NARROWEST = 0.15
#: In magnitudes: the step of the integral over G, and the spacing of the completeness's knots.
_MAGNITUDE_STEP, _COMPLETENESS_SPACING = 0.1, 0.5
#: The luminosity function has at most this many knots, and reaches this many magnitudes past nearly every star.
_MOST_KNOTS, _MARGIN = 50, 1.5
#: This share of the stars count as far.
_FAR_SHARE = 0.2
#: The greatest prior widths of ln(selection probability), and of its first and second differences.
_PRIOR_WIDTHS = (100.0, 3.0, 0.3)


class Splines(NamedTuple):
    """The coefficients of the splines that enter the likelihood's numerator."""

    #: With distances this is ln(selection probability) in the apparent modulus. With parallaxes it is ln(luminosity
    #: function) in the absolute magnitude.
    brightness: np.ndarray
    #: This is ln(completeness) in the apparent magnitude. It is empty for stars with distances.
    completeness: np.ndarray
    #: The derivatives of those two, one after the other, by the parameters.
    jacobian: np.ndarray


class SelectionTable(NamedTuple):
    """The selection function at each node of a sight line, as it enters the likelihood's denominator."""

    #: The coefficients of ln(selection probability), as (node, knot of the apparent modulus).
    log_probability: np.ndarray
    #: Their derivatives by the coefficients of `Splines`, along a third axis.
    derivatives: np.ndarray


@dataclass(frozen=True)
class DistanceSelection:
    """The selection function of stars with distances. Its parameters are the coefficients of its logarithm."""

    #: Some quantiles of the errors in ln(distance).
    log_errors: np.ndarray
    #: The share of _PRIOR_WIDTHS that the stars call for. `inference/evidence.py` learns it.
    prior_scale: float = 1.0

    knots = magnitude_knots = MODULUS_KNOTS
    size = MODULUS_KNOTS.size

    def start(self) -> np.ndarray:
        return np.zeros(self.size)

    def prior_precision(self) -> np.ndarray:
        widths = enumerate(_PRIOR_WIDTHS)
        return np.sum([difference_precision(self.size, order, width * self.prior_scale) for order, width in widths], 0)

    def acceptance(self, cuts: Cuts, threshold: float, nodes: Nodes) -> np.ndarray:
        """Return, for each node, the probability that a star there enters the subsample with this threshold."""
        measured = nodes.distances * np.exp(self.log_errors[:, None, None] * ndtri(_GAUSSIAN_QUANTILES)[:, None])
        return inclusion_probability(1 / measured, threshold).mean(axis=(0, 1))

    def splines(self, parameters: np.ndarray) -> Splines:
        return Splines(parameters, np.empty(0), np.eye(self.size, dtype=np.float32))

    def table(self, splines: Splines, acceptance: np.ndarray) -> SelectionTable:
        derivatives = np.broadcast_to(splines.jacobian, (len(acceptance), self.size, self.size))
        return SelectionTable(splines.brightness + np.log(acceptance)[:, None], derivatives)


class ParallaxSelection(NamedTuple):
    """The selection function of stars with only parallaxes.

    Its parameters are the coefficients of ln(luminosity function) before blurring, and then those of ln(completeness).
    """

    knots: EvenKnots
    magnitude_knots: EvenKnots
    #: The nodes of the integral over magnitude, their spacing, and the parallax errors there as (quantile, node).
    magnitudes: np.ndarray
    magnitude_step: float
    errors: np.ndarray
    #: The centre and the width of a first guess at the luminosity function.
    guess: tuple[float, float]
    #: In mas: the typical error of the far stars, which are the ones that reach a cut on the place.
    far_error: float

    @property
    def size(self) -> int:
        return self.knots.size + self.magnitude_knots.size

    def start(self) -> np.ndarray:
        centre, width = self.guess
        return np.append(2 - np.hypot(2, 2 * (self.knots.places - centre) / width), np.zeros(self.magnitude_knots.size))

    def prior_precision(self) -> np.ndarray:
        absolute, apparent = self.knots.size, self.magnitude_knots.size
        luminosity = difference_precision(absolute, 2, 0.5) + difference_precision(absolute, 0, 100.0)
        completeness = difference_precision(apparent, 2, 0.3) + difference_precision(apparent, 1, 0.5)
        return block_diag(luminosity, completeness + difference_precision(apparent, 0, 30.0))

    def acceptance(self, cuts: Cuts, threshold: float, nodes: Nodes) -> np.ndarray:
        """Return the probability of passing the parallax's cuts and entering the subsample, as (node, magnitude)."""
        true = 1 / nodes.distances[:, None, None]
        blur = np.hypot(self.errors, nodes.edge_blur(1 / true) * true)
        low, high = (ndtr((limit - true) / blur) for limit in cuts.parallax_range(self.errors))
        if threshold == np.inf:
            return (high - low).mean(axis=1)
        deviates = ndtri((low + (high - low) * _GAUSSIAN_QUANTILES[:, None, None, None]).clip(1e-12, 1 - 1e-12))
        return ((high - low) * inclusion_probability(true + self.errors * deviates, threshold).mean(axis=0)).mean(
            axis=1
        )

    def splines(self, parameters: np.ndarray) -> Splines:
        places, (unblurred, completeness) = self.knots.places, np.split(parameters, [self.knots.size])
        terms = -0.5 * ((places[:, None] - places) / _NARROWEST) ** 2
        terms = terms - logsumexp(terms, axis=1, keepdims=True) + unblurred
        blurred = logsumexp(terms, axis=1)
        return Splines(blurred, completeness, block_diag(np.exp(terms - blurred[:, None]), np.eye(len(completeness))))

    def table(self, splines: Splines, acceptance: np.ndarray) -> SelectionTable:
        """Integrate the luminosity function, the completeness and the acceptance over the apparent magnitude."""
        # These arrays are all as (magnitude, knot of the apparent modulus, ...).
        absolute = self.magnitudes[:, None] - MODULUS_KNOTS.places
        by_absolute, by_apparent = _weights(self.knots, absolute), _weights(self.magnitude_knots, self.magnitudes)
        log_stars = by_absolute @ splines.brightness.astype(np.float32) + (by_apparent @ splines.completeness)[:, None]
        stars = (self.magnitude_step * np.exp(log_stars)).clip(1e-15, 1e15).astype(np.float32)
        by_apparent = np.broadcast_to(by_apparent[:, None], (*absolute.shape, self.magnitude_knots.size))
        weighted = np.dstack([by_absolute, by_apparent]) * stars[..., None]

        acceptance = np.maximum(acceptance, 1e-9).astype(np.float32)
        probability = acceptance @ stars
        derivatives = (acceptance @ weighted.reshape(len(stars), -1)).reshape(*probability.shape, -1)
        return SelectionTable(_interpolating(np.log(probability)), _interpolating(derivatives / probability[..., None]))


def _weights(knots: EvenKnots, values: np.ndarray) -> np.ndarray:
    """Return `knots.weights` in float32. It is quicker to fill in only the three that are not zero."""
    weights, (places, nonzero) = np.zeros((values.size, knots.size), np.float32), knots.nonzero(values.ravel())
    weights[np.arange(values.size), places] = nonzero
    return weights.reshape(*values.shape, -1)


def _interpolating(values: np.ndarray) -> np.ndarray:
    """Turn values at the knots, along the second axis, into spline coefficients. It is exact for a parabola."""
    values[:, 1:-1] -= np.diff(values, 2, axis=1) / 8
    return values


SelectionFunction = DistanceSelection | ParallaxSelection


def selection_function_for(stars: Stars, cuts: Cuts, modulus: np.ndarray) -> SelectionFunction:
    """Lay out a selection function to suit some stars, given a rough apparent modulus for each."""
    if not stars.by_parallax:
        return DistanceSelection(np.quantile(stars.log_error, _ERROR_QUANTILES))
    magnitude, (low, high) = cuts.magnitude(stars), cuts.of("magnitude")
    middle, half = (high + low) / 2, max(high - low, _MAGNITUDE_STEP) / 2
    edges, step = np.linspace(middle - half, middle + half, int(2 * half / _MAGNITUDE_STEP) + 2, retstep=True)
    magnitudes = edges[1:] - step / 2

    groups = np.array_split(np.argsort(magnitude), np.clip(stars.count // 50, 1, 200))
    centres = [magnitude[group].mean() for group in groups]
    log_errors = np.array([np.quantile(np.log(stars.parallax_error[group]), _ERROR_QUANTILES) for group in groups]).T

    absolute, error = magnitude - cuts.magnitude_offset(stars) - modulus, stars.relative_error
    best = absolute[error <= np.median(error)]
    brightest, low, median, high, faintest = np.quantile(best, [0.001, 0.16, 0.5, 0.84, 0.999])
    brightest, faintest = min(brightest, np.quantile(absolute, 0.02)) - _MARGIN, faintest + _MARGIN
    return ParallaxSelection(
        EvenKnots.spanning(brightest, faintest, max(_NARROWEST, (faintest - brightest) / _MOST_KNOTS)),
        EvenKnots.spanning(edges[0], edges[-1], _COMPLETENESS_SPACING),
        magnitudes,
        float(step),
        np.exp([np.interp(magnitudes, centres, row) for row in log_errors]),
        (median, max((high - low) / 2, 2 * _NARROWEST)),
        float(np.median(stars.parallax_error[stars.parallax <= np.quantile(stars.parallax, _FAR_SHARE)])),
    )
