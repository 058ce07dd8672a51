"""The whole model: all that a likelihood holds fixed, where each parameter lies in its vector, and their prior."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from warpflow.gaia.sun import Sun
from warpflow.surface.model import ripples
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.fields import FIELD, WARP, Fields
from warpflow.surface.model.ripples import LOPSIDED, N_WAVES, RipplePrior, lopsided_covariance
from warpflow.surface.model.sightline import DEPTH_KNOTS, MOST_SUBSTEPS, STEP, THINNEST, Nodes
from warpflow.surface.model.tracer import Tracer

#: In km/s. No integral over distance is made finer for a disc that is colder than this.
_COLDEST = 4.0
#: For a sight line that crosses a ring near its top: its length over the radius, times the cosine of its angle to it.
_CROSSING = 0.5
#: With this many stars or more, the integrals resolve a disc this many times thinner than the fitted one.
_MANY_STARS, _MARGIN = 40_000, 2.0


class Prior(NamedTuple):
    """A Gaussian prior on a parameter vector."""

    mean: np.ndarray
    precision: np.ndarray
    #: How far each parameter can sensibly move in one step of the optimiser.
    step_scales: np.ndarray


class Slices(NamedTuple):
    """The parts of a parameter vector, in their order."""

    disc: slice
    selection: slice
    factors: slice
    sightlines: slice
    #: A vector for a smooth disc ends before these.
    ripples: slice


class Quadrature(NamedTuple):
    """What the integrals over distance must resolve. It comes from a rough fit, and stays fixed while a fit runs."""

    #: The fields a and b and their changes per kpc, as (knot, 4). They give the angle at which a sight line crosses.
    slopes: np.ndarray
    #: In km/s: the outer disc's dispersion in its plane.
    dispersion: float = 15.0
    nodes: Nodes = Nodes()
    #: This is raised if a fit has exploited the errors of coarser integrals.
    least_substeps: int = 1


@dataclass(frozen=True)
class Model:
    """One tracer of a warped and rippled disc, as it is seen from the Sun."""

    disc: Disc
    tracer: Tracer
    sun: Sun
    quadrature: Quadrature

    @classmethod
    def of(cls, disc: Disc, tracer: Tracer, sun: Sun) -> "Model":
        """Return a model whose integrals suit a flat disc."""
        return cls(disc, tracer, sun, Quadrature(np.zeros((disc.knots.size, 4))))

    def with_tracer(self, **changes: Any) -> "Model":
        return replace(self, tracer=replace(self.tracer, **changes))

    def resolving(self, vector: np.ndarray, radius: np.ndarray, stars: int) -> "Model":
        """Return the model with integrals that suit so many stars, in rings as cold and steep as those of `vector`."""
        knots, table = self.disc.knots, self.disc.table(vector)
        weights, shape = knots.weights(radius), table[:, [FIELD.a, FIELD.b]]
        slopes = np.hstack([shape, np.gradient(shape, axis=0) * knots.per_kpc[:, None]])
        rings, steepness = Fields(*(weights @ table).T), radius * np.linalg.norm(weights @ slopes[:, 2:], axis=1)
        unresolved = np.max(THINNEST * STEP * _CROSSING * radius * steepness / np.exp(rings.log_thickness))
        least = self.quadrature.least_substeps
        # The integrals' bias falls as the square of their step, and the errors fall as the root of the stars.
        substeps = np.clip(np.ceil(_MARGIN * unresolved * min(stars / _MANY_STARS, 1) ** 0.25), least, MOST_SUBSTEPS)
        dispersion = max(np.exp((rings.log_sigma_r[-1] + rings.log_sigma_phi[-1]) / 2), _COLDEST)
        return replace(self, quadrature=Quadrature(slopes, dispersion, Nodes(int(substeps)), least))

    def with_finer_integrals(self) -> "Model":
        """Return the model with steps half as long, as far as that is possible, which `resolving` then keeps."""
        substeps = min(2 * self.quadrature.nodes.substeps, MOST_SUBSTEPS)
        return replace(self, quadrature=self.quadrature._replace(nodes=Nodes(substeps), least_substeps=substeps))

    @cached_property
    def slices(self) -> Slices:
        sizes = (
            self.disc.size,
            self.tracer.selection.size,
            self.tracer.factors.size,
            self.tracer.sightline_size,
            2 * self.disc.knots.size * N_WAVES,
        )
        ends = np.cumsum([0, *sizes]).tolist()
        return Slices(*map(slice, ends, ends[1:]))

    @property
    def smooth_size(self) -> int:
        """The number of parameters of a disc without ripples."""
        return self.slices.ripples.start

    @property
    def size(self) -> int:
        return self.slices.ripples.stop

    def sightlines(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the coefficients of the sight lines' density, as (knot of longitude, knot of depth)."""
        return vector[self.slices.sightlines].reshape(-1, DEPTH_KNOTS.size)

    def ripples(self, vector: np.ndarray) -> np.ndarray:
        """Return a view of the ripples' coefficients, as (height or vertical velocity, knot, wave)."""
        return vector[self.slices.ripples].reshape(2, -1, N_WAVES)

    def start(self, disc: np.ndarray) -> np.ndarray:
        """Complete the disc's parameters into a starting vector, which has no ripples."""
        return np.concatenate([disc, self.tracer.start()])

    def prior_mean(self) -> np.ndarray:
        return np.pad(self.disc.prior_mean(), (0, self.size - self.disc.size))

    def step_scales(self) -> np.ndarray:
        # The tracer's splines are all logarithms, which can move by about 1.
        of_ripples = np.repeat(ripples.STEP_SCALES, self.disc.knots.size * N_WAVES)
        return np.concatenate([self.disc.step_scales(), np.ones(self.smooth_size - self.disc.size), of_ripples])

    @cached_property
    def smooth_prior(self) -> Prior:
        """The prior of a disc without ripples."""
        precision = block_diag(self.disc.prior_precision(), self.tracer.prior_precision())
        return Prior(self.prior_mean()[: self.smooth_size], precision, self.step_scales()[: self.smooth_size])

    def prior(self, learnt: RipplePrior, lopsided: bool = False) -> Prior:
        """Return the prior of every parameter. What was learnt changes only that of the shared ones."""
        disc, covariance = self.disc, learnt.covariance[:, :N_WAVES].copy()
        if lopsided:
            covariance[:, LOPSIDED] += np.array([lopsided_covariance(disc, field) for field in range(2)])[:, None]
        precision, indices = np.zeros((self.size, self.size)), self.ripples(np.arange(self.size)).swapaxes(1, 2)
        precision[: self.smooth_size, : self.smooth_size] = self.smooth_prior.precision
        precision[indices[..., None], indices[..., None, :]] = np.linalg.inv(covariance)
        for rows, own in zip(disc.indices(*WARP), np.repeat(self.warp_covariances(learnt), 2, axis=0), strict=True):
            precision[np.ix_(rows, rows)] = np.linalg.inv(own)
        return Prior(self.prior_mean(), precision, self.step_scales())

    def warp_covariances(self, learnt: RipplePrior) -> np.ndarray:
        """Return the prior covariance of each of the warp's two slopes, and that of each of its two rates."""
        disc, radius = self.disc, np.maximum(self.disc.knots.places, 1.0)
        smooth = disc.warp_covariance(FIELD.a, learnt.warp_roughness), disc.warp_covariance(FIELD.a_rate)
        # The ripples' first harmonic widens the warp's prior. A ring's rates are its vertical velocities less its
        # rotation over its heights, so they take a share of both.
        height, velocity = learnt.covariance[:, -1] / np.outer(radius, radius)
        omega = disc.table(disc.prior_mean())[:, FIELD.rotation] / radius
        return np.add(smooth, [height, velocity + np.outer(omega, omega) * height])
