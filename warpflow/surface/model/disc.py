"""The disc's fields as splines in radius: where their coefficients lie in a vector, and their prior."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from warpflow.surface.model.fields import FIELDS, N_FIELDS, N_SCALARS, SCALARS, STREAMING, Fields, Scalars
from warpflow.surface.model.splines import RadialKnots, difference_precision

#: In km/s: the prior width of the streaming beyond its limit.
_NO_STREAMING = 0.03
#: A spline misses a warp that sets in at some radius by up to about this share of its own third differences.
APPROXIMATION_ERROR = 0.05


class Disc(NamedTuple):
    """The disc's part of a parameter vector, which is a (knot, field) table of coefficients and then the scalars."""

    knots: RadialKnots
    #: In kpc. There is no streaming beyond this radius, as stars that far may not follow rings, and would be moved to
    #: fit it.
    streaming_limit: float = math.inf
    #: In kpc. Beyond this radius, or the last even knot if that is nearer, the ripples' prior may grow more steeply.
    calm_limit: float = math.inf

    @property
    def size(self) -> int:
        return self.knots.size * N_FIELDS + N_SCALARS

    def table(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the splines' coefficients, as (knot, field)."""
        return vector[: self.size - N_SCALARS].reshape(self.knots.size, N_FIELDS)

    def scalars(self, vector: np.ndarray) -> Any:
        return Scalars(*vector[self.size - N_SCALARS : self.size])

    def completed(self, vector: np.ndarray, lacking: int) -> np.ndarray:
        """Return a vector that was stored without the last few scalars, with those put in at their priors' means."""
        start = self.size - lacking
        return np.concatenate([vector[:start], self.prior_mean()[start:], vector[start:]])

    def indices(self, *fields: int) -> np.ndarray:
        """Return where some fields' coefficients lie in a vector, as (field, knot)."""
        return self.table(np.arange(self.size))[:, list(fields)].T

    def design_matrix(self, radius: np.ndarray) -> np.ndarray:
        """Return the matrix that turns the parameters into the fields at some radii, as (radius, field, parameter)."""
        by_coefficient = np.kron(self.knots.weights(radius)[:, None], np.eye(N_FIELDS))
        return np.pad(by_coefficient, ((0, 0), (0, 0), (0, N_SCALARS)))

    def converted(self, other: "Disc", vector: np.ndarray) -> np.ndarray:
        """Return the parameters on these knots that best match a vector on another disc's knots."""
        knots = self.knots
        # The radii reach far enough to constrain the last of the compressed knots.
        radius = np.linspace(knots.low - 5 * knots.inside, knots.high + 5 * knots.outside, 30 * knots.size)
        table = np.linalg.lstsq(knots.weights(radius), other.knots.weights(radius) @ other.table(vector))[0]
        return np.append(table, other.scalars(vector))

    def approximation_covariance(self, vector: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Return the covariance of what the splines are too stiff to follow, as (radius, field, field).

        It matters only for a catalogue so large that its noise is smaller.
        """
        shares = np.lib.stride_tricks.sliding_window_view(self.knots.weights(radius), 4, axis=1).mean(axis=2)
        sizes = APPROXIMATION_ERROR * np.diff(self.table(vector), 3, axis=0)
        return np.einsum("rk,kf,kg->rfg", shares * self.knots.are_even(4), sizes, sizes)

    def _vector_of(self, attribute: str) -> np.ndarray:
        fields, scalars = ([getattr(each, attribute) for each in group.values()] for group in (FIELDS, SCALARS))
        return np.array(fields * self.knots.size + scalars, float)

    def prior_mean(self) -> np.ndarray:
        return self._vector_of("mean")

    def step_scales(self) -> np.ndarray:
        return self._vector_of("step_scale")

    def spline_precision(self, width: float, order: int, roughness: float) -> np.ndarray:
        """Return the prior precision of one spline's coefficients. The arguments are those of `fields.Parameter`."""
        # Compressed knots stand for longer stretches of the disc, so their differences may be larger.
        rms = roughness * self.knots.spacing ** (order - 0.5) * np.where(self.knots.are_even(order + 1), 1, 2)
        return difference_precision(self.knots.size, order, rms) + np.eye(self.knots.size) / width**2

    def warp_covariance(self, field: int, share: float = 1.0) -> np.ndarray:
        """Return the prior covariance of one of the warp's splines, if it has a share of its greatest roughness."""
        own = Fields(**FIELDS)[field]
        return np.linalg.inv(self.spline_precision(own.width, own.order, share * own.roughness))

    def prior_precision(self) -> np.ndarray:
        """Return the precision matrix of the prior. It is weak, in that a quadratic warp costs almost nothing."""
        count = self.knots.size
        matrix = np.zeros((count, N_FIELDS, count, N_FIELDS))
        for at, field in enumerate(FIELDS.values()):
            matrix[:, at, :, at] = self.spline_precision(field.width, field.order, field.roughness)
            if at in STREAMING:
                matrix[:, at, :, at] += np.diag((self.knots.places > self.streaming_limit) / _NO_STREAMING**2)
        return block_diag(matrix.reshape(count * N_FIELDS, -1), *(scalar.width**-2.0 for scalar in SCALARS.values()))
