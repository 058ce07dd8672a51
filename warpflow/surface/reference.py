"""The model, stated plainly and slowly. `kernel.py` is tested against it.

A star's likelihood is conditional on its sight line, so that whatever depends only on its place on the sky cancels:

    L = integral of  stars(d) p(measurements | d)  /  integral of  stars(d) P(kept | d)

Both integrals are over the true distance d, and stars(d) is how many lie along the sight line there.
"""

import numpy as np
from scipy import stats

from warpflow.gaia.astrometry import sky_axes
from warpflow.gaia.sun import sun_position, sun_velocity, tip_axes
from warpflow.surface import sight
from warpflow.surface.batches import FLOOR, LEAST_ERROR, USELESS
from warpflow.surface.light import LEAST_MODULUS, MOST_MODULUS, ParallaxLight
from warpflow.surface.model import Fields, height_profile, log_profile, skewed, waves
from warpflow.surface.setting import Setting
from warpflow.surface.stars import Stars
from warpflow.surface.terms import FREEDOM, STRAY_ANGLE, STRAY_SPEED
from warpflow.units import PROPER_MOTION_UNIT


class SightLine:
    """The model at some true distances toward one star, which is given as `Stars` of length 1."""

    def __init__(self, setting: Setting, vector: np.ndarray, star: Stars, distance: np.ndarray) -> None:
        self.setting, self.vector, self.star, self.distance = setting, vector, star, distance
        self.position = x, y, z = sun_position(setting.sun) + star.sight(setting.sun) * distance
        self.r, self.azimuth = np.sqrt(x * x + y * y + z * z), np.arctan2(y, -x)
        self.latitude, weights = np.arcsin(z / self.r), setting.disc.knots.weights(self.r)
        self.at, self.shared = Fields(*(weights @ setting.disc.table(vector)).T), setting.disc.shared(vector)
        self.ripple_height, self.ripple_velocity = (weights @ setting.ripples(vector) * waves(self.azimuth)).sum(axis=2)

    def stars(self) -> np.ndarray:
        """Of the disc and of strays, per unit of distance."""
        at, f, r, profile = self.at, self.azimuth, self.r, height_profile(self.shared)
        slope = at.a * np.sin(f) + at.b * np.cos(f) + self.ripple_height / (r * np.cos(self.latitude))
        thickness = (np.exp(4 * at.thickness) + self.least_thickness() ** 4) ** 0.25
        height, squeeze = skewed(r * np.sin(self.latitude - np.arctan(slope)) / thickness, at.skew, slope)
        disc = np.exp(profile.log_peak + log_profile(profile.stretch * height, profile.cusp, profile.tails))
        disc *= squeeze / thickness
        strays = np.exp(at.strays) * stats.cauchy.pdf(np.sin(self.latitude), scale=STRAY_ANGLE) / r
        cells = self.vector[self.setting.slices.cells].reshape(-1, sight.CELL_KNOTS.size)
        (cell,), weights = self.setting.cells.weights(self.star.l)
        own = sight.CELL_KNOTS.weights(sight.depth_of(self.distance)) @ (weights[:, 0] @ cells[cell : cell + 3])
        return self.distance**2 * np.exp(at.density + own) * np.array([disc, strays])

    def least_thickness(self) -> np.ndarray:
        """Of a disc that the steps of a sum can resolve. The rough fit's surface is z = a y - b x."""
        (x, y, _), toward = self.position, self.star.sight(self.setting.sun)[:, 0]
        a, b, a_slope, b_slope = (self.setting.disc.knots.weights(self.r) @ self.setting.slopes).T
        rise = a * toward[1] - b * toward[0] + (a_slope * y - b_slope * x) * (toward @ self.position) / self.r
        step = self.setting.nodes.step * (self.distance + sight.OFFSET)
        return sight.THINNEST * step * np.hypot(toward[2] - rise, sight.SLOPE_ERROR)

    def dimmed_modulus(self) -> np.ndarray:
        extinction = self.setting.dust.at(self.star.take(np.zeros(len(self.distance), int)), self.distance)
        return sight.modulus(self.distance) + self.shared.dust_scale * extinction + self.at.dimming

    def motions(self) -> np.ndarray:
        """p(proper motions, radial velocity | distance), for the disc and for strays."""
        star, sun = Stars(*(column[0] for column in self.star)), self.setting.sun
        if np.isnan(star.pm_l_cosb + star.pm_b):
            return np.ones((2, len(self.distance)))
        axes = sky_axes(self.star.l, self.star.b)
        observed = np.hstack([tip_axes(axis, sun) for axis in (axes.east, axes.north, axes.outward)]).T
        known = slice(2 + (np.isfinite(star.radial_velocity) and not star.radial_velocity_error > USELESS))
        densities = []
        for step, distance in enumerate(self.distance):
            at, f, r = Fields(*(field[step] for field in self.at)), self.azimuth[step], self.r[step]
            sin, cos, level = np.sin(f), np.cos(f), np.cos(self.latitude[step])
            # A star that rides the surface rises as it goes round, as it moves outward, and as the surface moves.
            climb, lean = level * (at.a * cos - at.b * sin), at.lean_sin * sin + at.lean_cos * cos
            lift = r * level**2 * (at.a_rate * sin + at.b_rate * cos) + self.ripple_velocity[step]
            outward, along = self.position[:, step] / r, np.array([sin, cos, 0])
            north = np.cross(along, outward)
            tip = at.tip_sin * sin + at.tip_cos * cos
            frame = observed @ np.array([outward + lean * north, along + (climb + tip) * north, north]).T
            rotation = at.rotation + at.faster_1 * (cos - 1) + at.faster_2 * (np.cos(2 * f) - 1)
            rotation /= np.hypot(1, climb)
            mean = frame @ [at.outward_1 * sin + at.outward_2 * np.sin(2 * f), rotation, lift - tip * rotation]

            speed = PROPER_MOTION_UNIT * distance
            noise = speed * np.nan_to_num([star.pm_l_cosb_error, star.pm_l_cosb_error, star.pm_b_error])
            spread = frame * (np.exp(2 * np.array([at.sigma_r, at.sigma_phi, at.sigma_w])) + noise**2) @ frame.T
            spread[2, 2] += np.nan_to_num(star.radial_velocity_error) ** 2 + LEAST_ERROR**2
            seen = [speed * star.pm_l_cosb, speed * star.pm_b, star.radial_velocity] + observed @ sun_velocity(sun)[
                :, 0
            ]
            disc = stats.multivariate_t(mean[known], spread[known, known], df=FREEDOM)
            strays = stats.multivariate_t(shape=STRAY_SPEED**2 * np.eye(known.stop), df=FREEDOM)
            densities.append(distance**2 * np.array([disc.pdf(seen[known]), strays.pdf(seen[known])]))
        return np.transpose(densities)

    def _light(self, magnitude: np.ndarray) -> np.ndarray:
        """As (magnitude, distance): p(G | distance) times the completeness, or the chance of being bright enough."""
        light = self.setting.light
        handicap = light.handicap(self.star)
        tables = light.tables(self.vector[self.setting.slices.light], light.passing(np.inf, self.setting.nodes))
        if not isinstance(light, ParallaxLight):
            return np.exp(light.knots.weights(self.dimmed_modulus()) @ tables.upper)[None]
        modulus = np.clip(self.dimmed_modulus(), LEAST_MODULUS - handicap, MOST_MODULUS - handicap)
        luminosity = light.knots.weights(magnitude[:, None] - modulus) @ tables.upper
        return np.exp(luminosity + (light.magnitude_knots.weights(magnitude + handicap) @ tables.completeness)[:, None])

    def measured(self) -> np.ndarray:
        """p(parallax, magnitude | distance), or p(ln(measured distance) | distance) weighed by any parallax."""
        star, light = self.star, self._light(self.star.magnitude)[0]
        if star.by_parallax:
            return light * stats.norm.pdf(star.parallax, 1 / self.distance, star.parallax_error)
        by_parallax = np.exp(-0.5 * np.nan_to_num((star.parallax - 1 / self.distance) / star.parallax_error) ** 2)
        return light * by_parallax * stats.norm.pdf(star.log_distance, np.log(self.distance), star.log_error)

    def kept(self) -> np.ndarray:
        """The chance of being bright enough, and of passing the cuts on what was measured."""
        star, light, sun = self.star, self.setting.light, self.setting.sun
        near, far = self.setting.extremes.reach(star, star.sight(sun), sun)
        if not isinstance(light, ParallaxLight):
            measured = stats.norm(np.log(self.distance), star.log_error)
            return self._light(star.magnitude)[0] * (measured.cdf(np.log(far)) - measured.cdf(np.log(near)))
        (low, high), measured = (
            light.window.limits(light.errors[..., None]),
            stats.norm(1 / self.distance, light.errors[..., None]),
        )
        low, high = (
            np.maximum(low, np.where(far < np.inf, 1 / far, -np.inf)),
            np.minimum(high, 1 / np.maximum(near, 1e-9)),
        )
        passing = np.maximum(measured.cdf(high) - measured.cdf(low), 0).mean(axis=0)
        return light.step * (self._light(light.magnitudes - light.handicap(star)) * passing).sum(axis=0)


def log_likelihood(setting: Setting, vector: np.ndarray, star: Stars) -> float:
    """Of one star whose distance is not exact, over that of a star which is wrongly measured."""
    whole = SightLine(setting, vector, star, np.geomspace(sight.NEAREST, sight.FARTHEST, 600))
    allowed = whole.distance[(fit := whole.measured()) > 1e-6 * fit.max()]
    own = SightLine(setting, vector, star, np.geomspace(allowed[0], allowed[-1], 60))
    upper = np.trapezoid((own.stars() * own.motions()).sum(axis=0) * own.measured(), own.distance)
    lower = np.trapezoid(whole.stars().sum(axis=0) * whole.kept(), whole.distance)
    velocities = np.isfinite(star.pm_b[0]) * (2 + np.isfinite(star.radial_velocity[0]))
    at_rest = (
        stats.multivariate_t(shape=STRAY_SPEED**2 * np.eye(velocities), df=FREEDOM).pdf([0] * velocities)
        if velocities
        else 1
    )
    return float(np.log1p(upper / lower / (FLOOR * at_rest * star.rough_distance[0] ** min(velocities, 2))))
