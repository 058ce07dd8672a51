"""The measurements that the fit takes of each star."""

from typing import NamedTuple

import numpy as np

from warpflow.columns import Columns
from warpflow.gaia import astrometry
from warpflow.gaia.sun import Sun, sun_position, tip_axes
from warpflow.poles.subsample import keys_of
from warpflow.poles.vectors import CARTESIAN

_PLACES = (
    "l", "b", "parallax", "parallax_error", "distance", "distance_error",
    "astrometric_parallax", "astrometric_parallax_error",
)  # fmt: skip
_MOTIONS = ("pm_l_cosb", "pm_b", "pm_l_cosb_error", "pm_b_error", "radial_velocity", "radial_velocity_error")
#: The variables of observed stars that the fit can use.
VARIABLES = (*_PLACES, *_MOTIONS, "phot_g_mean_mag", "bp_rp")
#: A distance with a smaller relative error is taken as exact, since nothing in the model is that fine.
EXACT = 0.02
#: In mas. A parallax with a smaller error is that good out to 20 kpc.
_EXACT_PARALLAX = 0.001
#: In mas: Gaia's parallax error at G = 15. It grows about tenfold in five magnitudes.
_ERROR_AT_15 = 0.025
#: In mas. No rough distance from a parallax is longer than one over this.
_LEAST_PARALLAX = 0.05


class Stars(NamedTuple):
    """Arrays along the stars, in the package's units, with NaN for what was not measured."""

    l: np.ndarray
    b: np.ndarray
    parallax: np.ndarray
    parallax_error: np.ndarray
    #: The logarithm of a measured distance in kpc, and its error. An error of 0 marks an exact distance.
    log_distance: np.ndarray
    log_error: np.ndarray
    pm_l_cosb: np.ndarray
    pm_b: np.ndarray
    pm_l_cosb_error: np.ndarray
    pm_b_error: np.ndarray
    radial_velocity: np.ndarray
    radial_velocity_error: np.ndarray
    #: Gaia's G, or else the magnitude that the parallax error implies.
    magnitude: np.ndarray
    colour: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Stars":
        return Stars(*(column[rows] for column in self))

    @property
    def count(self) -> int:  # type: ignore[override]
        return len(self.l)

    @property
    def by_parallax(self) -> bool:
        """Whether these stars, which must be of one kind, have only parallaxes for their distances."""
        return bool(np.isnan(self.log_distance[:1]).any())

    @property
    def has_proper_motion(self) -> np.ndarray:
        return np.isfinite(self.pm_l_cosb + self.pm_b)

    @property
    def inverse_distance(self) -> np.ndarray:
        """The parallax, or one over the measured distance."""
        return self.parallax if self.by_parallax else np.exp(-self.log_distance)

    @property
    def rough_distance(self) -> np.ndarray:
        """A distance in kpc from the star's own measurement alone. It is finite even for a negative parallax."""
        if not self.by_parallax:
            return np.exp(self.log_distance)
        return 1 / np.maximum(0.5 * (self.parallax + np.hypot(self.parallax, 2 * self.parallax_error)), _LEAST_PARALLAX)

    @property
    def relative_error(self) -> np.ndarray:
        """The relative error of the distance, from the parallax and the measured distance together."""
        with np.errstate(divide="ignore"):
            precisions = [(self.parallax_error * self.rough_distance) ** -2, self.log_error**-2.0]
            return np.nansum(precisions, axis=0) ** -0.5

    def direction(self, sun: Sun) -> np.ndarray:
        """Return unit vectors along the sight lines, in Galactocentric axes, as (3, star)."""
        return tip_axes(astrometry.sky_axes(self.l, self.b).outward, sun)

    def position(self, distance: np.ndarray, sun: Sun) -> np.ndarray:
        """Return the Galactocentric positions at some distances along the sight lines, as (3, star)."""
        return sun_position(sun) + self.direction(sun) * distance

    def radius(self, distance: np.ndarray, sun: Sun) -> np.ndarray:
        """Return the spherical Galactocentric radii at some distances along the sight lines."""
        along = np.cos(np.radians(self.l)) * np.cos(np.radians(self.b)) * distance
        return np.sqrt(distance**2 - 2 * sun.distance * along + sun.distance**2)


def hashed_uniform(*columns: np.ndarray) -> np.ndarray:
    """Return a uniform number for each star from a hash of its values, so that no order or chunking changes it."""
    return keys_of(np.array(columns, np.float32)) * 2.0**-64


def _observables(stars: Columns, sun: Sun) -> Columns:
    absent = np.full(len(stars["x"]), np.nan)
    phase = np.array([stars.get(name, absent) for name in CARTESIAN], float)
    position, velocity = astrometry.heliocentric(phase, sun)
    return astrometry.observables(position, velocity, astrometry.axes_toward(position))


def measured_stars(given: Columns, sun: Sun) -> Stars:
    """Return the measurements in float32, from observables or else from true positions and velocities."""
    given = given if "l" in given else _observables(given, sun)
    absent = np.full(len(given["l"]), np.nan, np.float32)
    columns = {name: np.asarray(given.get(name, absent), np.float32) for name in VARIABLES}
    l, b, parallax, error, distance, distance_error, own, own_error = (columns[name] for name in _PLACES)
    # Beside a distance, the column `parallax` was made from it, and only the astrometric one is independent.
    has_distance = distance > 0
    is_astrometric = has_distance | (np.isnan(parallax) & np.isfinite(own))
    parallax, error = np.where(is_astrometric, own, parallax), np.where(is_astrometric, own_error, error)
    exact = ~has_distance & ~(error > _EXACT_PARALLAX)
    log_distance = np.log(np.where(has_distance, distance, np.where(exact, 1 / parallax, absent)))
    log_error = np.where(has_distance, np.fmax(distance_error / distance, 0), np.where(exact, 0, absent))
    log_error[log_error < EXACT] = 0
    unused = (log_error == 0) | ~(error > 0) | ~np.isfinite(parallax + error)
    parallax, error = np.where(unused, absent, parallax), np.where(unused, absent, error)
    g = columns["phot_g_mean_mag"]
    magnitude = np.where(np.isfinite(g), g, 15 + 5 * np.log10(error / _ERROR_AT_15))
    motions = (columns[name] for name in _MOTIONS)
    return Stars._make((l % 360, b, parallax, error, log_distance, log_error, *motions, magnitude, columns["bp_rp"]))
