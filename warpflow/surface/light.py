"""How likely a star is to be in the sample, given its distance and its *dimmed modulus*: modulus + extinction.

With distances, that chance is one learnt spline, which stands for any limit in magnitude. With parallaxes, a star's
magnitude tells of its distance and sets its error. So a luminosity function and a completeness in magnitude are learnt,
and the chance follows from them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.special import logsumexp, ndtr, ndtri, softmax

from warpflow.surface.cuts import Window
from warpflow.surface.draws import chance
from warpflow.surface.handicap import Handicap
from warpflow.surface.sight import Nodes
from warpflow.surface.splines import EvenKnots, roughness
from warpflow.surface.stars import Stars

#: In dimmed modulus: from the nearest star, to past where the brightest supergiant is lost.
LEAST_MODULUS, MOST_MODULUS = 7.25, 26.0
MODULUS_KNOTS = EvenKnots.spanning(LEAST_MODULUS, MOST_MODULUS, 0.25)
#: The errors of similar stars are stood for by these quantiles of theirs, and a Gaussian by these of its own.
_ERRORS, _DEVIATES = np.arange(1, 6, 2) / 6, np.arange(1, 24, 2) / 24
#: In magnitudes. The luminosity function is blurred by this, as a narrower one would fall between the steps of a sum.
_NARROWEST = 0.15
#: In magnitudes: the step of the sum over G, and the spacing of the completeness's knots.
_MAGNITUDE_STEP, _COMPLETENESS_SPACING = 0.1, 0.5
#: The luminosity function has at most this many knots, and reaches this many magnitudes past nearly every star.
_MOST_KNOTS, _SPARE = 50, 1.5
#: The most that ln(chance) may reach, rise and bend from knot to knot, and the shares of that which are tried.
_LIMIT_BENDS = (100.0, 3.0, 0.3)
_FREEDOMS = np.geomspace(3e-4, 1, 25)


class Tables(NamedTuple):
    """Spline coefficients, as the kernel takes them."""

    #: ln(chance) in the dimmed modulus for distances; ln(luminosity function) for parallaxes.
    upper: np.ndarray
    #: ln(completeness) in magnitude; empty for distances.
    completeness: np.ndarray
    #: ln(chance) as (node, knot of the dimmed modulus), and its derivatives by `upper` and `completeness`.
    lower: np.ndarray
    lower_slopes: np.ndarray
    #: The derivatives of `upper` and `completeness` by the parameters.
    slopes: np.ndarray


@dataclass(frozen=True)
class DistanceLight:
    """The parameters are the coefficients of ln(chance)."""

    log_errors: np.ndarray
    #: The share of its prior's width that the stars call for; see `narrowed`.
    freedom: float = 1.0

    knots = magnitude_knots = MODULUS_KNOTS
    size = MODULUS_KNOTS.size

    def start(self) -> np.ndarray:
        return np.zeros(self.size)

    def handicap(self, stars: Stars) -> np.ndarray:
        return np.zeros(stars.count)

    def penalty(self) -> np.ndarray:
        return np.sum([roughness(self.size, order, size * self.freedom) for order, size in enumerate(_LIMIT_BENDS)], 0)

    def narrowed(self, mean: np.ndarray, covariance: np.ndarray) -> "DistanceLight":
        """From the parameters' posterior. Where no limit in magnitude shows, a free spline would only let the dust's
        pattern add noise to the rings. So each width of the prior is weighed by how well it explains the stars."""
        precision = np.linalg.inv(covariance)
        strengths, patterns = eigh(precision - self.penalty(), self.penalty())
        squares = _FREEDOMS[:, None] ** 2
        total = 1 + squares * np.maximum(strengths, 0)
        evidence = 0.5 * (squares * (mean @ precision @ patterns) ** 2 / total - np.log(total)).sum(axis=1)
        return replace(self, freedom=float(np.sqrt(softmax(evidence) @ _FREEDOMS**2)))

    def passing(self, threshold: float, nodes: Nodes) -> np.ndarray:
        """At each node, the chance of being drawn."""
        measured = nodes.distances * np.exp(self.log_errors[:, None, None] * ndtri(_DEVIATES)[:, None])
        return chance(1 / measured, threshold).mean(axis=(0, 1))

    def tables(self, values: np.ndarray, passing: np.ndarray) -> Tables:
        same = np.eye(self.size, dtype=np.float32)
        slopes = np.broadcast_to(same, (len(passing), *same.shape))
        return Tables(values, np.empty(0), values + np.log(passing)[:, None], slopes, same)


class ParallaxLight(NamedTuple):
    """The parameters are ln(luminosity function) at its knots, before blurring, and then those of ln(completeness)."""

    knots: EvenKnots
    magnitude_knots: EvenKnots
    #: The steps of the sum over magnitude, and the parallax errors there as (quantile, step).
    magnitudes: np.ndarray
    step: float
    errors: np.ndarray
    window: Window
    #: The middle and the width of a first guess at the luminosity function.
    guess: tuple[float, float]
    #: The completeness and the errors go by a star's magnitude plus this.
    handicap: Handicap

    @property
    def size(self) -> int:
        return self.knots.size + self.magnitude_knots.size

    def start(self) -> np.ndarray:
        middle, width = self.guess
        return np.append(2 - np.hypot(2, 2 * (self.knots.places - middle) / width), np.zeros(self.magnitude_knots.size))

    def penalty(self) -> np.ndarray:
        own, other = self.knots.size, self.magnitude_knots.size
        return block_diag(
            roughness(own, 2, 0.5) + roughness(own, 0, 100.0),
            roughness(other, 2, 0.3) + roughness(other, 1, 0.5) + roughness(other, 0, 30.0),
        )

    def passing(self, threshold: float, nodes: Nodes) -> np.ndarray:
        """As (node, magnitude): the chance of passing the cuts on the parallax, and of being drawn."""
        true = 1 / nodes.distances[:, None, None]
        blur = np.hypot(self.errors, nodes.edge_blurs[:, None, None] * true)
        low, high = (ndtr((limit - true) / blur) for limit in self.window.limits(self.errors))
        if threshold == np.inf:
            return (high - low).mean(axis=1)
        deviates = ndtri((low + (high - low) * _DEVIATES[:, None, None, None]).clip(1e-12, 1 - 1e-12))
        return ((high - low) * chance(true + self.errors * deviates, threshold).mean(axis=0)).mean(axis=1)

    def tables(self, values: np.ndarray, passing: np.ndarray) -> Tables:
        places, (sharp, completeness) = self.knots.places, np.split(values, [self.knots.size])
        spread = -0.5 * ((places[:, None] - places) / _NARROWEST) ** 2
        spread = spread - logsumexp(spread, axis=1, keepdims=True) + sharp
        upper = logsumexp(spread, axis=1)
        slopes = block_diag(np.exp(spread - upper[:, None]), np.eye(len(completeness)))

        # Everything below is as (magnitude, knot of the dimmed modulus, ...).
        absolute = self.magnitudes[:, None] - MODULUS_KNOTS.places
        by_upper, by_completeness = _weights(self.knots, absolute), _weights(self.magnitude_knots, self.magnitudes)
        stars = self.step * np.exp(by_upper @ upper.astype(np.float32) + (by_completeness @ completeness)[:, None])
        stars, passing = stars.clip(1e-15, 1e15).astype(np.float32), np.maximum(passing, 1e-9).astype(np.float32)
        weights = np.dstack([by_upper, np.broadcast_to(by_completeness[:, None], (*absolute.shape, len(completeness)))])
        total = passing @ stars
        by_all = passing @ (weights * stars[..., None]).reshape(len(stars), -1)
        by_all = by_all.reshape(*total.shape, -1) / total[..., None]
        return Tables(upper, completeness, _through(np.log(total)), _through(by_all), slopes)


def _weights(knots: EvenKnots, values: np.ndarray) -> np.ndarray:
    """`knots.weights` in float32, filling in only the three that are not zero."""
    weights, (places, nonzero) = np.zeros((values.size, knots.size), np.float32), knots.nonzero(values.ravel())
    weights[np.arange(values.size), places] = nonzero
    return weights.reshape(*values.shape, -1)


def _through(values: np.ndarray) -> np.ndarray:
    """The coefficients, along the second axis, of a spline that passes through a parabola's values at its knots."""
    values[:, 1:-1] -= np.diff(values, 2, axis=1) / 8
    return values


Light = DistanceLight | ParallaxLight


def light_of(stars: Stars, outermost: Stars, dimmed_modulus: np.ndarray) -> Light:
    """`dimmed_modulus` is a rough one for each of `stars`."""
    if not stars.by_parallax:
        return DistanceLight(np.quantile(stars.log_error, _ERRORS))
    handicap = Handicap.of(stars)
    faintness = stars.magnitude + handicap(stars)
    every = np.append(faintness, outermost.magnitude + handicap(outermost))
    middle, half = (every.max() + sign * every.min() for sign in (1, -1))
    half = max(half, _MAGNITUDE_STEP) / 2
    edges, step = np.linspace(middle / 2 - half, middle / 2 + half, int(2 * half / _MAGNITUDE_STEP) + 2, retstep=True)
    magnitudes, order = edges[1:] - step / 2, np.argsort(faintness)
    groups = np.array_split(order, np.clip(stars.count // 50, 1, 200))
    centres = [faintness[group].mean() for group in groups]
    errors = np.array([np.quantile(np.log(stars.parallax_error[group]), _ERRORS) for group in groups]).T
    absolute, error = stars.magnitude - dimmed_modulus, stars.relative_error
    brightest, low, median, high, faintest = np.quantile(
        absolute[error <= np.median(error)], [0.001, 0.16, 0.5, 0.84, 0.999]
    )
    brightest, faintest = min(brightest, np.quantile(absolute, 0.02)) - _SPARE, faintest + _SPARE
    return ParallaxLight(
        EvenKnots.spanning(brightest, faintest, max(_NARROWEST, (faintest - brightest) / _MOST_KNOTS)),
        EvenKnots.spanning(edges[0], edges[-1], _COMPLETENESS_SPACING),
        magnitudes,
        float(step),
        np.exp([np.interp(magnitudes, centres, row) for row in errors]),
        Window.around(outermost.parallax_error, outermost.parallax),
        (median, max((high - low) / 2, 2 * _NARROWEST)),
        handicap,
    )
