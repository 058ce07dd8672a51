"""The Laplace approximation to the posterior: a Gaussian about its peak."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from warpflow.surface.inference.evidence import learn_ripple_prior
from warpflow.surface.inference.outcome import Optimum
from warpflow.surface.model.fields import FIELD
from warpflow.surface.model.ripples import LOPSIDED, MEAN_SQUARES, N_WAVES

#: The smoothness of these reported fields is taken on trust. Every other prior adds to the quoted errors.
_TRUSTED = (FIELD.a_rate, FIELD.b_rate, FIELD.rotation, FIELD.log_thickness)


class Posterior:
    """The posterior under the prior of flat rings, or under that of lopsided ones. Its mean is `vector`."""

    def __init__(self, optimum: Optimum, lopsided: bool) -> None:
        model, point, information = optimum.model, optimum.point, optimum.information
        self.model, self.lopsided = model, lopsided
        self.ripple_prior = learn_ripple_prior(model, point, information, True) if lopsided else optimum.ripple_prior
        prior = model.prior(self.ripple_prior, lopsided)
        self._prior_precision = prior.precision
        self._factor = cho_factor(information + prior.precision, lower=True, check_finite=False)
        self.vector = point.vector + self.solve(point.gradient - prior.precision @ (point.vector - prior.mean))

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Multiply by the posterior's covariance."""
        return cho_solve(self._factor, right, check_finite=False)

    def covariances(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three covariances of `design @ vector`, none of which holds the overdispersion.

        The first is from the stars' noise alone. The second, which is quoted, adds the learnt priors of the slopes and
        the ripples, and those of all that is not reported. The third has every prior.
        """
        response = self.solve(design.T)
        whole, against_prior = design @ response, self._prior_precision @ response
        quoted = whole.copy()
        for rows in self.model.disc.indices(*_TRUSTED):
            precision = self.model.smooth_prior.precision[np.ix_(rows, rows)]
            quoted -= against_prior[rows].T @ np.linalg.solve(precision, against_prior[rows])
        return whole - response.T @ against_prior, quoted, whole

    @cached_property
    def ripple_covariance(self) -> np.ndarray:
        """The covariance of the ripples' coefficients, as (height or velocity, coefficient, coefficient)."""
        # The ripples come last in the vector, so the last corner of the Cholesky factor is that of their marginal.
        own = self.model.slices.ripples
        root = solve_triangular(self._factor[0][own, own], np.eye(own.stop - own.start), lower=True, check_finite=False)
        return (
            np.array([half.T @ half for half in np.hsplit(root, 2)]) * self.ripple_prior.overdispersion[:, None, None]
        )

    def ripple_sizes(self, radius: np.ndarray) -> np.ndarray:
        """Return the ripples' expected rms round each whole ring, as (height or velocity, ring)."""
        weights, knots = self.model.disc.knots.weights(radius), self.model.disc.knots.size
        of_waves = np.einsum("fkwjw->fwkj", self.ripple_covariance.reshape(2, knots, N_WAVES, knots, N_WAVES))
        variances = np.vecdot(weights @ of_waves, weights).swapaxes(1, 2)
        squares = (weights @ self.model.ripples(self.vector)) ** 2 + variances
        return np.sqrt(squares @ np.where(self.lopsided & np.isin(np.arange(N_WAVES), LOPSIDED), 0, MEAN_SQUARES))
