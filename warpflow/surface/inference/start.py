"""Where a fit starts: the knots, and a first guess at the disc."""

import numpy as np

from warpflow.gaia.sun import Sun
from warpflow.surface.model.criteria import USUAL_SPAN, Criteria
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.fields import FIELD
from warpflow.surface.model.splines import RadialKnots
from warpflow.surface.model.stars import Stars

#: More spans between knots than this would only slow the fit.
_MOST_SPANS = 16
#: In kpc: the closest and the widest spacing of the knots.
_SPACINGS = (1.0, 2.0)
#: Past this many stars the widest spacing shrinks. A spline's error goes as the spacing cubed, and so follows the
#: noise.
_MANY_STARS = 150_000
#: In kpc. If the stars have only parallaxes, their streaming ends this far beyond the last ring.
_STREAMING_MARGIN = 1.5
#: The first guess takes the stars whose relative errors in distance are under the first, or else this share of them.
_GOOD_DISTANCE, _BEST_SHARE = 0.2, 0.2
#: Its prior has this many times the fit's precision, since nothing allows for errors or for selection yet.
_STIFFER, _REWEIGHTINGS = 100, 6
#: In km/s: a first guess at how far the disc's rotation lags the Sun's.
_LAG = 15.0
#: In kpc: a first guess at the disc's scale length.
_SCALE_LENGTH = 4.0
#: In degrees. Poorer parallaxes mix a ring's stars with farther ones, which biases a warp that is steeper than this.
_STEEP = 7.0


def choose_disc(stars: Stars, criteria: Criteria, fitted: int = 1) -> Disc:
    """Choose knots that are no closer than the outer disc's distances, or so many `fitted` stars, can resolve."""
    (inner, outer), radius = USUAL_SPAN, stars.radius(stars.rough_distance, criteria.sun)
    is_far = (radius > (inner + outer) / 2) & (radius < outer)
    error = np.median((stars.relative_error * stars.rough_distance)[is_far]) if is_far.any() else np.inf
    spacing = max(min(2 * float(error), _SPACINGS[1] * min(_MANY_STARS / fitted, 1) ** (1 / 6)), _SPACINGS[0])
    spacing = criteria.knot_spacing or spacing
    # The knots reach past the last ring, because errors carry stars inward from there.
    usual = RadialKnots.spanning(inner - 1, outer + 2 * spacing - 1, spacing)
    # A wider span adds knots and moves none, as far as their number allows.
    before, after = (
        np.ceil(np.array([inner - criteria.span[0], criteria.span[1] - outer]) / usual.spacing) * usual.spacing
    )
    low, high = max(usual.low - float(before), 0), usual.high + float(after)
    knots = RadialKnots.spanning(low, high, max(usual.spacing, (high - low) / _MOST_SPANS))
    return Disc(knots, criteria.span[1] + _STREAMING_MARGIN if stars.by_parallax else np.inf, usual.high)


def first_guess(disc: Disc, stars: Stars, sun: Sun) -> np.ndarray:
    """Fit tilted rings to the stars whose distances are best, by iteratively reweighted least squares."""
    error = stars.relative_error
    best = stars.take(np.flatnonzero(error <= max(_GOOD_DISTANCE, np.quantile(error, _BEST_SHARE))))
    x, y, z = best.position(best.rough_distance, sun)
    weights, vector = disc.knots.weights(np.sqrt(x * x + y * y + z * z)), disc.prior_mean()
    design, shape = np.hstack([weights * y[:, None], weights * -x[:, None]]), disc.indices(FIELD.a, FIELD.b).ravel()
    precision, residual = _STIFFER * disc.prior_precision()[np.ix_(shape, shape)], z
    for _ in range(_REWEIGHTINGS):
        # These are the weights of Student's t with four degrees of freedom, whose scale is from the median.
        scale = 1.5 * np.median(np.abs(residual)) + 1e-3
        weighted = design.T / (scale**2 + residual**2 / 4)
        vector[shape] = np.linalg.solve(weighted @ design + precision, weighted @ z)
        residual = z - design @ vector[shape]
    table = disc.table(vector)
    table[:, FIELD.rotation] = sun.velocity[1] - _LAG
    # A Gaussian's rms is 1.25 times its mean deviation. Each knot also gets the overall scale, as if from ten stars.
    thickness = 1.25 * (weights.T @ np.abs(residual) + 10 * scale) / (weights.sum(axis=0) + 10)
    table[:, FIELD.log_thickness] = np.log(thickness)
    table[:, FIELD.log_density] = (sun.distance - disc.knots.places) / _SCALE_LENGTH
    return vector


def is_steep(disc: Disc, vector: np.ndarray, criteria: Criteria) -> bool:
    """Say whether a rough fit is so steep that it must start again, with the precise parallaxes alone."""
    slopes = disc.knots.weights(criteria.watched_radii) @ disc.table(vector)[:, [FIELD.a, FIELD.b]]
    return bool(np.degrees(np.arctan(np.linalg.norm(slopes, axis=1))).max() > _STEEP)
