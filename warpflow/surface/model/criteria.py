"""Which stars of a sample are fitted.

Every rule is on the sight line, the measured distance or the parallax, so the likelihood can allow for it.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from warpflow.columns import Columns
from warpflow.gaia.sun import Sun
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.stars import Stars, hashed_uniform, measured_stars

#: In kpc. Nearer stars say nothing of a ring, and the errors of farther ones reach past the end of the integrals.
CLOSEST, REMOTEST = 0.5, 30.0
#: In mas. No star of the disc has so small a parallax, so a measurement of one must have an error.
_IMPOSSIBLE = 0.01
#: In kpc. The disc is always fitted over these radii, and over any bins beyond them. At most so many rings are watched.
USUAL_SPAN, _MOST_WATCHED = (9.0, 16.0), 30
#: In kpc. A sight line that passes this far inside the first ring crosses the bar, which the model does not have.
_INNER_GALAXY = 3.5
#: In kpc. A star that is measured this far beyond the last bin says nothing of it, and may follow no ring.
_BEYOND = 3.0
#: The longitude, latitude and radius of each Magellanic Cloud, in degrees.
_CLOUDS = ((280.5, -32.9, 12.0), (302.8, -44.3, 7.0))
#: In kpc. Between these distances a subsample favours far stars, about as fast as a real sample thins out.
_NEAR, _FAR = 3.0, 8.0
#: The kinds of star. One fit takes either the first or some of the rest, as those have another selection function.
KINDS = ("distance", "parallax", "fair_parallax", "poor_parallax")
#: The reasons for which a star is not fitted, as the notes word them.
LEFT_OUT = {
    "noisy": f"a parallax that has no error, and yet is under {_IMPOSSIBLE:g} mas",
    "unplaced": "no position, parallax or distance",
    "outside": f"a distance under {CLOSEST:g} or over {REMOTEST:g} kpc",
    "beyond": f"a distance or a parallax that puts them over {_BEYOND:g} kpc past the fitted rings",
    "central": "a sight line through the inner Galaxy or a Magellanic Cloud",
    "cut": "a value beyond one of the cuts that the fit allows for",
    "light": "less than the greatest mass, chosen at random so that those which remain trace the mass",
    "distance": "a distance, where most have only a parallax",
    "parallax": "only a parallax, where most have a distance",
    "fair_parallax": "a parallax error of one to two times surface.max_parallax_error",
    "poor_parallax": "a parallax error over twice surface.max_parallax_error",
}


@dataclass(frozen=True)
class Criteria:
    """The settings that decide which stars are fitted."""

    radius_bins: tuple[float, ...]
    #: The cuts that are known, or have been found, besides those that these settings make.
    cuts: Cuts
    most_stars: int | None = None
    #: In mas. Poorer parallaxes say so little that their stars would only fit the model's own faults.
    max_parallax_error: float = 0.05
    #: The likelihood counts every star once. So a particle with a mass is kept with the probability mass / this.
    greatest_mass: float = 0.0
    #: In kpc. The tracers of a joint fit must share their knots. At 0, the stars' own errors choose the spacing.
    knot_spacing: float = 0.0

    @property
    def sun(self) -> Sun:
        return self.cuts.sun

    @property
    def radius(self) -> np.ndarray:
        """The centres of the bins, in kpc."""
        return np.convolve(self.radius_bins, [0.5, 0.5], "valid")

    @property
    def span(self) -> tuple[float, float]:
        """The radii between which the disc is resolved, in kpc. Bins within USUAL_SPAN only say where to report."""
        return min(self.radius_bins[0], USUAL_SPAN[0]), max(self.radius_bins[-1], USUAL_SPAN[1])

    @property
    def watched_radii(self) -> np.ndarray:
        """The radii, about 1 kpc apart, at which the fit must be resolved and must converge."""
        edges = np.linspace(*self.span, min(round(self.span[1] - self.span[0]), _MOST_WATCHED) + 1)
        return np.convolve(edges, [0.5, 0.5], "valid")

    @property
    def farthest(self) -> float:
        """The greatest measured radius of a fitted star that has a distance, in kpc."""
        return self.span[1] + _BEYOND

    @property
    def least_parallax(self) -> float:
        """The least parallax of a fitted star, in mas. It is that of the farthest radius at l = 90 degrees.

        The limit is the same on every sight line, because the likelihood allows exactly for such a cut.
        """
        return max(self.farthest**2 - self.sun.distance**2, self.sun.distance**2) ** -0.5

    def every_cut(self, by_parallax: bool) -> Cuts:
        """Return the cuts with those that these settings make on one kind of star."""
        if by_parallax:
            return self.cuts.tightened({"parallax": (self.least_parallax, 1 / CLOSEST)})
        return self.cuts.tightened({"distance": (CLOSEST, REMOTEST), "radius": (0, self.farthest)})


def importance(inverse_distance: np.ndarray) -> np.ndarray:
    """Return the weight, at most 1, with which a subsample favours a star at this measured distance."""
    return np.clip(inverse_distance * _FAR, 1, _FAR / _NEAR) ** -3


def inclusion_probability(inverse_distance: np.ndarray, threshold: float) -> np.ndarray:
    """Return the probability that a star enters the subsample which has this threshold."""
    return np.minimum(threshold * importance(inverse_distance), 1)


def _is_masked(stars: Stars, criteria: Criteria) -> np.ndarray:
    """Say which sight lines cross the inner Galaxy or a Magellanic Cloud."""
    l, b = np.radians(stars.l), np.radians(stars.b)
    toward, sideways, north = np.cos(l) * np.cos(b), np.sin(l) * np.cos(b), np.sin(b)
    grazing = max(criteria.span[0] - _INNER_GALAXY, 0) / criteria.sun.distance
    # However far out the rings are, the half of the sky toward the centre is never wholly lost.
    masked = toward > np.sqrt(1 - min(grazing, 0.7) ** 2)
    for lon, lat, size in np.radians(_CLOUDS).tolist():
        masked |= np.cos(lat) * (toward * np.cos(lon) + sideways * np.sin(lon)) + north * np.sin(lat) > np.cos(size)
    return masked


def _is_thinned_by_mass(columns: Columns, criteria: Criteria) -> np.ndarray | np.bool_:
    if "mass" not in columns:
        return np.False_
    return ~(hashed_uniform(columns["z"], columns["x"]) * criteria.greatest_mass < columns["mass"])


def _is_noisy_without_error(columns: Columns) -> np.ndarray | np.bool_:
    if "parallax" not in columns:
        return np.False_
    has_more = (columns.get("parallax_error", 0) > 0) | (columns.get("distance", 0) > 0)
    return (columns["parallax"] < _IMPOSSIBLE) > has_more


class SortedStars(NamedTuple):
    #: The usable stars of each of KINDS, as a float32 array (variable, star).
    kinds: dict[str, np.ndarray]
    #: The number of stars under each key of LEFT_OUT.
    counts: Counter[str]
    every_star: Stars
    #: Each star's key, by its place in LEFT_OUT.
    keys: np.ndarray


def usable_stars(columns: Columns, criteria: Criteria) -> SortedStars:
    """Sort a chunk's stars into those of each kind, and those that no fit can use."""
    with np.errstate(all="ignore"):
        stars = measured_stars(columns, criteria.sun)
        by_parallax = np.isnan(stars.log_distance)
        inverse = np.where(by_parallax, stars.parallax, np.exp(-stars.log_distance))
        radius = stars.radius(1 / inverse, criteria.sun)
        reasons = {
            "noisy": _is_noisy_without_error(columns),
            "unplaced": ~np.isfinite(stars.l + stars.b + inverse),
            "outside": (inverse > 1 / CLOSEST) | (~by_parallax & (inverse < 1 / REMOTEST)),
            "beyond": np.where(by_parallax, inverse < criteria.least_parallax, radius > criteria.farthest),
            "central": _is_masked(stars, criteria),
            "light": _is_thinned_by_mass(columns, criteria),
            "distance": ~by_parallax,
            "parallax": stars.parallax_error <= np.float32(criteria.max_parallax_error),
            "fair_parallax": stars.parallax_error <= np.float32(2 * criteria.max_parallax_error),
            "poor_parallax": by_parallax,
        }
    places = {key: np.int8(at) for at, key in enumerate(LEFT_OUT)}
    keys, kinds = np.select(np.broadcast_arrays(*reasons.values()), [places[key] for key in reasons]), {}
    for kind in KINDS:
        of_kind = stars.take(chosen := np.flatnonzero(keys == places[kind]))
        rows, broken = np.array(of_kind, np.float32), criteria.cuts.are_broken_by(of_kind)
        rows = kinds[kind] = rows[:, ~broken] if broken.any() else rows
        keys[chosen[broken]] = places["cut"]
        # The rows are hashed, so every NaN must have the same bits.
        rows[~np.isfinite(rows)] = np.nan
    counts = Counter(dict(zip(LEFT_OUT, np.bincount(keys, minlength=len(LEFT_OUT)).tolist(), strict=True)))
    return SortedStars(kinds, counts, stars, keys)
