"""The likelihood, stated plainly and slowly. The compiled one is tested against it, and docs/model.md uses its names.

A star's likelihood is conditional on its sight line, so whatever depends only on its place on the sky cancels:

    L = integral of  density factors measurements motions  /  integral of  density factors selection

Both integrals are over the true distance d. Sandage, Tammann & Yahil (1979) conditioned a likelihood in the same way,
to free the luminosity function of galaxies from their clustering.
"""

import numpy as np
from scipy import stats

from warpflow.gaia.astrometry import sky_axes
from warpflow.gaia.sun import sun_velocity, tip_axes
from warpflow.surface.model import sightline
from warpflow.surface.model.distributions import (
    BLUNDER_DENSITY,
    DEGREES_OF_FREEDOM,
    LEAST_VELOCITY_ERROR,
    MOST_VELOCITY_ERROR,
    OUTLIER_LATITUDE,
    OUTLIER_SPEED,
    height_profile,
    log_profile,
    skewed,
)
from warpflow.surface.model.extinction import dimming
from warpflow.surface.model.factors import KNOT_DISTANCES
from warpflow.surface.model.fields import Fields
from warpflow.surface.model.model import Model
from warpflow.surface.model.ripples import waves
from warpflow.surface.model.selection import LEAST_MODULUS, MOST_MODULUS, ParallaxSelection
from warpflow.surface.model.stars import Stars
from warpflow.units import PROPER_MOTION_UNIT


def _outlier_velocities(dimensions: int) -> stats.rv_continuous:
    return stats.multivariate_t(shape=OUTLIER_SPEED**2 * np.eye(dimensions), df=DEGREES_OF_FREEDOM)


class SightLine:
    """The model at some true distances toward one star, which is given as `Stars` of length 1.

    `slope` and `velocity_distribution` also serve for many stars, with one distance for each.
    """

    def __init__(self, model: Model, vector: np.ndarray, star: Stars, distance: np.ndarray) -> None:
        self.model, self.vector, self.star, self.distance = model, vector, model.tracer.as_used(star), distance
        self.position = x, y, z = star.position(distance, model.sun)
        self.r = np.sqrt(x * x + y * y + z * z)
        self.azimuth, self.latitude = np.arctan2(y, -x), np.arcsin(z / self.r)
        self.magnitude_offset = model.tracer.cuts.magnitude_offset(star)
        self.eddington_bias = model.tracer.soft_cut.bias(star, model.tracer.cuts)
        weights = model.disc.knots.weights(self.r)
        self.fields, self.scalars = Fields(*(weights @ model.disc.table(vector)).T), model.disc.scalars(vector)
        self.ripple_height, self.ripple_velocity = (weights @ model.ripples(vector) * waves(self.azimuth)).sum(axis=2)

    def slope(self) -> np.ndarray:
        """Return z / R of the surface."""
        at, f = self.fields, self.azimuth
        return at.a * np.sin(f) + at.b * np.cos(f) + self.ripple_height / (self.r * np.cos(self.latitude))

    def density(self) -> np.ndarray:
        """Return the stars per unit of distance, as (disc or outliers, distance)."""
        at, slope, r, profile = self.fields, self.slope(), self.r, height_profile(self.scalars)
        thickness = (np.exp(4 * at.log_thickness) + self.least_thickness() ** 4) ** 0.25
        height, jacobian = skewed(r * np.sin(self.latitude - np.arctan(slope)) / thickness, at.skew, slope)
        disc = np.exp(profile.log_peak + log_profile(profile.stretch * height, profile.cusp, profile.tails))
        disc *= jacobian / thickness
        outliers = np.exp(at.log_outlier_odds) * stats.cauchy.pdf(np.sin(self.latitude), scale=OUTLIER_LATITUDE) / r
        return self.distance**2 * np.exp(at.log_density + self.log_sightline_density()) * np.array([disc, outliers])

    def log_sightline_density(self) -> np.ndarray:
        """Return ln of the factor by which this sight line's density departs from an axisymmetric disc's."""
        (cell,), weights = self.model.tracer.longitudes.weights(self.star.l)
        coefficients = weights[:, 0] @ self.model.sightlines(self.vector)[cell : cell + 3]
        return sightline.DEPTH_KNOTS.weights(sightline.depth_of(self.distance)) @ coefficients

    def least_thickness(self) -> np.ndarray:
        """Return the thickness of the thinnest disc that the kernel's integrals can resolve here."""
        (x, y, _), toward = self.position, self.star.direction(self.model.sun)[:, 0]
        a, b, a_slope, b_slope = (self.model.disc.knots.weights(self.r) @ self.model.quadrature.slopes).T
        # This is how fast the rough fit's surface, z = a y - b x, rises along the sight line.
        rise = a * toward[1] - b * toward[0] + (a_slope * y - b_slope * x) * (toward @ self.position) / self.r
        step = self.model.quadrature.nodes.step_at(self.distance) * (self.distance + sightline.OFFSET)
        return sightline.THINNEST * step * np.hypot(toward[2] - rise, sightline.SLOPE_ERROR)

    def apparent_modulus(self) -> np.ndarray:
        """Return the apparent magnitude less the absolute one, with the sight line's offset in magnitude."""
        star = self.star.take(np.zeros(len(self.distance), int))
        extinction = dimming(self.model.tracer.extinction.at(star, self.distance), self.scalars)
        return (
            sightline.distance_modulus(self.distance) + extinction + self.fields.modulus_offset + self.magnitude_offset
        )

    def velocity_distribution(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three velocity axes as (x y or z, axis, distance), and the mean and the dispersion along each."""
        at, f, r = self.fields, self.azimuth, self.r
        sin, cos, cos_latitude = np.sin(f), np.cos(f), np.cos(self.latitude)
        # A star that rides the surface rises as it goes round, as it moves outward, and as the surface itself moves.
        ring_slope = cos_latitude * (at.a * cos - at.b * sin)
        vz_vr = at.vz_vr_sin * sin + at.vz_vr_cos * cos
        vz_vphi = at.vz_vphi_sin * sin + at.vz_vphi_cos * cos
        surface_velocity = r * cos_latitude**2 * (at.a_rate * sin + at.b_rate * cos) + self.ripple_velocity
        mean_vr = at.stream_r_1 * sin + at.stream_r_2 * np.sin(2 * f)
        mean_vphi = at.rotation + at.stream_phi_1 * (cos - 1) + at.stream_phi_2 * (np.cos(2 * f) - 1)
        mean_vphi /= np.hypot(1, ring_slope)

        outward, along = self.position / r, np.array([sin, cos, 0 * f])
        north = np.cross(along, outward, axis=0)
        axes = np.stack([outward + vz_vr * north, along + (ring_slope + vz_vphi) * north, north], axis=1)
        mean = np.array([mean_vr, mean_vphi, surface_velocity - vz_vphi * mean_vphi])
        return axes, mean, np.exp([at.log_sigma_r, at.log_sigma_phi, at.log_sigma_z])

    def motions(self) -> np.ndarray:
        """Return p(proper motions, radial velocity | distance), as (disc or outliers, distance)."""
        star, sun = Stars(*(column[0] for column in self.star)), self.model.sun
        if not star.has_proper_motion:
            return np.ones((2, len(self.distance)))
        sky = sky_axes(self.star.l, self.star.b)
        to_sky = np.hstack([tip_axes(axis, sun) for axis in (sky.east, sky.north, sky.outward)]).T
        known = slice(2 + (np.isfinite(star.radial_velocity) and not star.radial_velocity_error > MOST_VELOCITY_ERROR))
        densities, distribution = [], self.velocity_distribution()
        for node, distance in enumerate(self.distance):
            axes, mean, dispersions = (each[..., node] for each in distribution)
            axes, speed = to_sky @ axes, PROPER_MOTION_UNIT * distance
            # The error in longitude is added to both dispersions in the plane, and that in latitude to the third.
            errors = speed * np.nan_to_num([star.pm_l_cosb_error, star.pm_l_cosb_error, star.pm_b_error])
            shape = axes * (dispersions**2 + errors**2) @ axes.T
            shape[2, 2] += np.nan_to_num(star.radial_velocity_error) ** 2 + LEAST_VELOCITY_ERROR**2
            heliocentric = [speed * star.pm_l_cosb, speed * star.pm_b, star.radial_velocity]
            velocity = (heliocentric + to_sky @ sun_velocity(sun)[:, 0])[known]
            disc = stats.multivariate_t((axes @ mean)[known], shape[known, known], df=DEGREES_OF_FREEDOM)
            densities.append(
                distance**2 * np.array([disc.pdf(velocity), _outlier_velocities(known.stop).pdf(velocity)])
            )
        return np.transpose(densities)

    def factors(self) -> np.ndarray:
        """Return the product of the selection function's learnt factors in extinction and in height."""
        tracer, star = self.model.tracer, self.star.take(np.zeros(len(KNOT_DISTANCES), int))
        extinction, height = (
            tracer.extinction.at(star, KNOT_DISTANCES),
            KNOT_DISTANCES * abs(np.sin(np.radians(star.b))),
        )
        by_extinction, by_height = tracer.factors.split(self.vector[self.model.slices.factors])
        at_knots = tracer.factors.extinction.log_value(by_extinction, extinction)
        at_knots += tracer.factors.height.log_value(by_height, height)
        return np.exp(sightline.DEPTH_KNOTS.weights(sightline.depth_of(self.distance)) @ at_knots)

    def brightness(self, magnitude: np.ndarray) -> np.ndarray:
        """Return the photometric part of the selection function, as (magnitude with its offset, distance).

        With parallaxes it is the luminosity function times the completeness. With distances it is the probability of
        being bright enough, and the magnitude is not used.
        """
        selection = self.model.tracer.selection
        splines = selection.splines(self.vector[self.model.slices.selection])
        if not isinstance(selection, ParallaxSelection):
            return np.exp(selection.knots.weights(self.apparent_modulus()) @ splines.brightness)[None]
        modulus = np.clip(self.apparent_modulus(), LEAST_MODULUS, MOST_MODULUS)
        log_luminosity_function = selection.knots.weights(magnitude[:, None] - modulus) @ splines.brightness
        log_completeness = selection.magnitude_knots.weights(magnitude) @ splines.completeness
        return np.exp(log_luminosity_function + log_completeness[:, None])

    def measurements(self) -> np.ndarray:
        """Return p(parallax, magnitude | distance), or p(ln(measured distance) | distance) weighed by any parallax."""
        star, brightness = self.star, self.brightness(self.model.tracer.cuts.magnitude(self.star))[0]
        if star.by_parallax:
            return brightness * stats.norm.pdf(star.parallax, 1 / self.distance, star.parallax_error)
        by_parallax = np.exp(-0.5 * np.nan_to_num((star.parallax - 1 / self.distance) / star.parallax_error) ** 2)
        by_distance = stats.norm.pdf(
            self.eddington_bias.removed(star.log_distance), np.log(self.distance), star.log_error
        )
        return brightness * by_parallax * by_distance * self.eddington_bias.jacobian(star.log_distance)

    def selection(self) -> np.ndarray:
        """Return the probability that a star at each distance is bright enough, and passes the cuts."""
        star, selection, cuts = self.star, self.model.tracer.selection, self.model.tracer.cuts
        near, far = cuts.distance_range(star)
        if not isinstance(selection, ParallaxSelection):
            measured = stats.norm(np.log(self.distance), star.log_error)
            nearest, farthest = self.eddington_bias.removed(np.log([near, far]))
            return self.brightness(star.magnitude)[0] * (measured.cdf(farthest) - measured.cdf(nearest))
        errors = selection.errors[..., None]
        (low, high), measured = cuts.parallax_range(errors), stats.norm(1 / self.distance, errors)
        low = np.maximum(low, np.where(far < np.inf, 1 / far, -np.inf))
        high = np.minimum(high, 1 / np.maximum(near, 1e-9))
        passes_cuts = np.maximum(measured.cdf(high) - measured.cdf(low), 0).mean(axis=0)
        brightness = self.brightness(selection.magnitudes)
        return selection.magnitude_step * (brightness * passes_cuts).sum(axis=0)


def log_likelihood(model: Model, vector: np.ndarray, star: Stars) -> float:
    """Return ln(1 + L / blunder) for one star whose distance is not exact.

    `blunder` is the small likelihood of a star that is wrongly measured, which keeps any one star from steering a fit.
    """
    whole = SightLine(model, vector, star, np.geomspace(sightline.NEAREST, sightline.FARTHEST, 600))
    allowed = whole.distance[(measurements := whole.measurements()) > 1e-6 * measurements.max()]
    own = SightLine(model, vector, star, np.geomspace(allowed[0], allowed[-1], 60))
    numerator = np.trapezoid(
        (own.density() * own.motions()).sum(axis=0) * own.factors() * own.measurements(), own.distance
    )
    denominator = np.trapezoid(whole.density().sum(axis=0) * whole.factors() * whole.selection(), whole.distance)
    blunder = BLUNDER_DENSITY
    if star.has_proper_motion[0]:
        dimensions = 2 + np.isfinite(star.radial_velocity[0])
        blunder *= _outlier_velocities(dimensions).pdf([0] * dimensions) * star.rough_distance[0] ** 2
    return float(np.log1p(numerator / denominator / blunder))
