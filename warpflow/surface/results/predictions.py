"""What a fitted model predicts of each star, given its sight line: where it lies, and where its measurements rank.

A rank is the chance that the model would have given a smaller value. Under a sound model, ranks are uniform.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from warpflow.gaia.astrometry import sky_axes
from warpflow.gaia.sun import sun_velocity, tip_axes
from warpflow.surface.kernel.likelihood import Likelihood
from warpflow.surface.model.distributions import DEGREES_OF_FREEDOM
from warpflow.surface.model.likelihood import SightLine
from warpflow.surface.model.model import Model
from warpflow.surface.model.soft_cut import SoftCut
from warpflow.surface.model.stars import Stars
from warpflow.units import PROPER_MOTION_UNIT

#: An error in ln(distance) so large that the distance says nothing.
_UNMEASURED = 1e3


def without_motions(stars: Stars) -> Stars:
    return stars._replace(pm_l_cosb=np.nan * stars.l, pm_b=np.nan * stars.l)


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation along the last axis, for weights that sum to 1."""
    mean = np.vecdot(values, weights)
    return mean, np.sqrt(np.vecdot((values - mean[:, None]) ** 2, weights))


class DistancePrediction:
    """The measured distances that some stars could have had, and still be in the sample.

    They are on the scale on which the errors are Gaussian, which is ln(distance), or else minus the parallax. A star
    with only a parallax keeps its own magnitude and error.
    """

    def __init__(self, model: Model, vector: np.ndarray, stars: Stars) -> None:
        self.stars, nothing = stars, np.nan * stars.l
        unmeasured = without_motions(stars)._replace(
            parallax=nothing, parallax_error=nothing, log_distance=0 * stars.l + 1, log_error=0 * stars.l + _UNMEASURED
        )
        true, weights = Likelihood(model.with_tracer(soft_cut=SoftCut()), unmeasured).distance_posterior(vector)
        self._bias = model.tracer.soft_cut.bias(stars, model.tracer.cuts)
        blur = model.quadrature.nodes.edge_blur(true)
        self.own, self._true = self._on_scale(stars.inverse_distance), self._on_scale(1 / true)
        if stars.by_parallax:
            self._error = np.hypot(stars.parallax_error[:, None], blur / true)
        else:
            self._error = np.hypot(stars.log_error[:, None], blur)
        least, most = model.tracer.cuts.inverse_range(stars)
        self._before, self._after = (self._share_under(self._on_scale(end)) for end in (most, least))
        self._weights = weights / (np.vecdot(weights, self._after - self._before)[:, None] + 1e-30)
        #: The standard deviation of the true distances, on the same scale.
        self.spread = _moments(self._true, self._weights * (self._after - self._before))[1]

    def _on_scale(self, inverse_distance: np.ndarray) -> np.ndarray:
        return -inverse_distance if self.stars.by_parallax else -np.log(inverse_distance)

    def _share_under(self, value: np.ndarray) -> np.ndarray:
        return ndtr((self._bias.removed(value).astype(np.float32)[:, None] - self._true) / self._error)

    def with_values(self, values: np.ndarray) -> Stars:
        """Return the stars with other measured values."""
        return (
            self.stars._replace(parallax=-values)
            if self.stars.by_parallax
            else self.stars._replace(log_distance=values)
        )

    def ranks(self) -> np.ndarray:
        return np.vecdot(self._weights, self._share_under(self.own) - self._before).clip(0, 1)

    def drawn(self, generator: np.random.Generator) -> Stars:
        """Return the stars with measured values that are drawn from the model."""
        choice, share = generator.random((2, self.stars.count, 1))
        cumulative = np.cumsum(self._weights * (self._after - self._before), axis=1)
        step = np.minimum((cumulative < choice).sum(axis=1, keepdims=True), cumulative.shape[1] - 1)
        true, error, before, after = (
            np.take_along_axis(each, step, axis=1) for each in (self._true, self._error, self._before, self._after)
        )
        unbiased = true + error * ndtri((before + share * (after - before)).clip(1e-6, 1 - 1e-6))
        return self.with_values(self._bias.restored(unbiased[:, 0]))


def _proper_motions_at(line: SightLine) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the scale of the disc's proper motions, as (along l or b, star)."""
    stars, sun = line.star, line.model.sun
    sky, (axes, mean, dispersions) = sky_axes(stars.l, stars.b), line.velocity_distribution()
    across = np.array([tip_axes(axis, sun) for axis in (sky.east, sky.north)])
    shares, speed = np.einsum("cxs,xas->cas", across, axes), PROPER_MOTION_UNIT * line.distance
    heliocentric = (shares * mean).sum(axis=1) - (across * sun_velocity(sun)).sum(axis=1)
    errors = np.nan_to_num([stars.pm_l_cosb_error, stars.pm_b_error])
    return heliocentric / speed, np.hypot(np.linalg.norm(shares * dispersions, axis=1) / speed, errors)


class MotionPrediction(NamedTuple):
    """The proper motions that some stars could have had, given their other measurements. They follow Student's t."""

    #: In mas/yr, as (along l or b, star).
    own: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, model: Model, vector: np.ndarray, stars: Stars) -> "MotionPrediction":
        true, weights = Likelihood(model, without_motions(stars)).distance_posterior(vector)
        middle, spread = _moments(np.log(true), weights)
        lines = (SightLine(model, vector, stars, np.exp(middle + side * spread)) for side in (-1, 1))
        means, scales = np.swapaxes([*map(_proper_motions_at, lines)], 0, 1)
        # The doubt in the distance adds to the variance. That of Student's t is more than its scale's square.
        added = means.var(axis=0) * (DEGREES_OF_FREEDOM - 2) / DEGREES_OF_FREEDOM
        return cls(
            np.array([stars.pm_l_cosb, stars.pm_b]), means.mean(axis=0), np.sqrt((scales**2).mean(axis=0) + added)
        )

    def ranks(self) -> np.ndarray:
        return stdtr(DEGREES_OF_FREEDOM, (self.own - self.mean) / self.scale)


class StarResults(NamedTuple):
    """What a fit says of each star. Lengths are in kpc, and velocities in km/s."""

    #: The posterior's mean and standard deviation, and the Galactocentric position at that mean.
    posterior_distance: np.ndarray
    posterior_distance_error: np.ndarray
    posterior_x: np.ndarray
    posterior_y: np.ndarray
    posterior_z: np.ndarray
    #: The height above the surface with its ripples, and the velocity toward rising latitude less the disc's mean.
    residual_height: np.ndarray
    residual_vertical_velocity: np.ndarray
    outlier_probability: np.ndarray
    distance_rank: np.ndarray
    pm_l_cosb_rank: np.ndarray
    pm_b_rank: np.ndarray


def star_results(model: Model, vector: np.ndarray, stars: Stars) -> StarResults:
    likelihood = Likelihood(model, stars)
    likelihood(vector)
    outlier_probability = likelihood.per_star.outlier_probability.copy()
    distance, error = _moments(*likelihood.distance_posterior(vector))
    line = SightLine(model, vector, stars, distance)
    x, y, z = line.position
    velocity = PROPER_MOTION_UNIT * distance * (stars.pm_b - _proper_motions_at(line)[0][1])
    ranks = DistancePrediction(model, vector, stars).ranks(), *MotionPrediction.of(model, vector, stars).ranks()
    return StarResults(
        distance, error, x, y, z, z - line.slope() * np.hypot(x, y), velocity, outlier_probability, *ranks
    )
