"""How much fainter a sight line's stars might as well be, for the size of their parallax errors.

Gaia's errors at one magnitude vary by half with the ecliptic latitude. A cut on the error, or on the parallax over it,
then reaches deeper on some sight lines than on others, which would pass for a warp. Such a handicap acts as extinction
does. It must depend on the sight line alone: a star's own error would give its magnitude away.
"""

from typing import NamedTuple

import numpy as np

from warpflow.gaia.astrometry import ECLIPTIC_POLE, dot, sky_axes
from warpflow.surface.splines import EvenKnots, roughness
from warpflow.surface.stars import Stars

#: Errors are compared within groups of magnitude. Each has at least this many stars, and these are the most.
_GROUP, _GROUPS = 60, 40
#: In magnitudes. A sample's limit is the faintest stars' within this, and is sharp if it holds this share of them.
_EDGE, _SHARP = 0.15, 0.01
#: A group has lost stars to a cut on the error if this quantile of its errors is at the edge.
_HIGH = 0.97
#: The rise of ln(error) in a magnitude, for stars that photon noise limits.
_RISE = 0.2 * np.log(10)
#: The handicap is a spline in the size of sin(ecliptic latitude). Its knots are held to their neighbours as if by this
#: many stars.
_KNOTS, _STIFFNESS = EvenKnots.spanning(0, 1, 0.08), 3.0


def _ecliptic(stars: Stars) -> np.ndarray:
    return np.abs(dot(ECLIPTIC_POLE.astype(stars.l.dtype), sky_axes(stars.l, stars.b).outward))


class Handicap(NamedTuple):
    """In magnitudes. Without coefficients it is zero."""

    coefficients: np.ndarray = np.empty(0)

    def __call__(self, stars: Stars) -> np.ndarray:
        if not len(self.coefficients):
            return np.zeros(stars.count)
        knots, weights = _KNOTS.nonzero(_ecliptic(stars))
        return dot(self.coefficients[knots], weights)

    @classmethod
    def of(cls, stars: Stars) -> "Handicap":
        """Zero for a sample that is limited by its magnitudes, and not by its errors."""
        magnitude, error = stars.magnitude, np.log(stars.parallax_error) / _RISE
        by_magnitude, by_error = (np.mean(it > it.max() - _EDGE) for it in (magnitude, error))
        groups = np.array_split(np.argsort(magnitude), np.clip(stars.count // _GROUP, 1, _GROUPS))
        groups = [rows for rows in groups if np.quantile(error[rows], _HIGH) < error.max() - _EDGE]
        if by_magnitude > max(by_error, _SHARP) or not groups:
            return cls()
        # Least squares, with a free line in magnitude for each group.
        both, parts = np.column_stack([_KNOTS.weights(_ecliptic(stars)), error]), []
        for rows in groups:
            line = np.column_stack([np.ones(len(rows)), magnitude[rows]])
            parts.append(both[rows] - line @ np.linalg.lstsq(line, both[rows])[0])
        products = np.vstack(parts).T @ np.vstack(parts)
        held = _STIFFNESS * roughness(_KNOTS.size, 1, 1) + np.eye(_KNOTS.size) / _KNOTS.size
        return cls(np.linalg.solve(products[:-1, :-1] + held, products[:-1, -1]))
