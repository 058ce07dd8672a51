"""Where a fit starts: the knots, and a first guess at the disc."""

import numpy as np

from warpflow.gaia.sun import Sun
from warpflow.surface.model import FIELD, Disc
from warpflow.surface.splines import RadialKnots
from warpflow.surface.stars import Selection, Stars

#: More spans than this would only slow the fit.
_MOST_SPANS = 16
#: In kpc: the closest and the widest spacing of the knots.
_SPACINGS = (1.0, 2.0)
#: Past this many stars the widest spacing shrinks. A spline's faults go as its cube, and so keep up with the noise.
_PLENTY = 150_000
#: In kpc beyond the last bin: the rim of a disc whose stars have only parallaxes.
_RIM = 1.5
#: The first guess takes the stars whose distances are this good, or else this share of them.
_GOOD_DISTANCE, _BEST_SHARE = 0.2, 0.2
#: Its rings are this many times stiffer than the fit's, since nothing allows for errors or selection yet.
_STIFFER, _REWEIGHTINGS = 100, 6
#: In km/s: how far a disc's rotation lags the Sun's.
_LAG = 15.0
#: In kpc: a first guess at the disc's scale length.
_SCALE_LENGTH = 4.0


def choose_disc(stars: Stars, selection: Selection, fitted: int = 1) -> Disc:
    """Its knots are no closer than the distances in the outer bins, or so many `fitted` stars, can resolve."""
    edges, radius = selection.radius_bins, np.linalg.norm(stars.position(stars.rough_distance, selection.sun), axis=0)
    outer = (radius > (edges[0] + edges[-1]) / 2) & (radius < edges[-1])
    blur = np.median((stars.relative_error * stars.rough_distance)[outer]) if outer.any() else np.inf
    spacing = max(min(2 * float(blur), _SPACINGS[1] * min(_PLENTY / fitted, 1) ** (1 / 6)), _SPACINGS[0])
    # Errors carry stars inward from beyond the last bin.
    low, high = max(edges[0] - 1, 0), edges[-1] + 2 * spacing - 1
    knots = RadialKnots.spanning(low, high, max(spacing, (high - low) / _MOST_SPANS))
    return Disc(knots, edges[-1] + _RIM if stars.by_parallax else np.inf)


def first_guess(disc: Disc, stars: Stars, sun: Sun) -> np.ndarray:
    """Tilted rings through the stars whose distances are best, by reweighted least squares."""
    error = stars.relative_error
    best = stars.take(np.flatnonzero(error <= max(_GOOD_DISTANCE, np.quantile(error, _BEST_SHARE))))
    x, y, z = best.position(best.rough_distance, sun)
    weights, vector = disc.knots.weights(np.sqrt(x * x + y * y + z * z)), disc.usual()
    design, chosen = np.hstack([weights * y[:, None], weights * -x[:, None]]), disc.places(FIELD.a, FIELD.b).ravel()
    penalty, residual = _STIFFER * disc.penalty()[np.ix_(chosen, chosen)], z
    for _ in range(_REWEIGHTINGS):
        # Student's t with four degrees of freedom, whose scale is from the median.
        spread = 1.5 * np.median(np.abs(residual)) + 1e-3
        weighted = design.T / (spread**2 + residual**2 / 4)
        vector[chosen] = np.linalg.solve(weighted @ design + penalty, weighted @ z)
        residual = z - design @ vector[chosen]
    table = disc.table(vector)
    table[:, FIELD.rotation] = sun.velocity[1] - _LAG
    # A Gaussian's rms is 1.25 times its mean deviation. A knot with few stars takes the overall spread, as if from ten.
    table[:, FIELD.thickness] = np.log(1.25 * (weights.T @ np.abs(residual) + 10 * spread) / (weights.sum(axis=0) + 10))
    table[:, FIELD.density] = (sun.distance - disc.knots.places) / _SCALE_LENGTH
    return vector
