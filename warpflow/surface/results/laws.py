"""Parametric laws of the warp, which are fitted to the likelihood itself.

Near its peak the likelihood is a Gaussian in the coefficients of the warp's splines, once the ripples and all else are
integrated out and the splines' own prior is taken off. A law is a curve through that space, which emcee samples.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.special import chdtrc

from warpflow.surface.model.fields import WARP_FIELDS
from warpflow.surface.results.shape import Shape

#: In kpc. The power law is sampled in its height at this radius, which the stars fix far better than its amplitude.
#: Its node is quoted at the second. The tilt law reaches its tilt and its twist at the third.
_PIVOT, _NODE_RADIUS, _TILT_RADIUS = 14.0, 12.0, 20.0
#: In degrees: the azimuths at which a law is evaluated, to find its first harmonic.
_AZIMUTHS = np.arange(0.0, 360, 45)
#: In kpc. The splines are matched to a law between these radii and as far past the even knots, and loosely beyond.
_INNERMOST, _BEYOND, _LOOSELY = 5.0, 3.0, 0.05
#: A pattern of the splines counts as data if the stars fix it this many times better than one step of the optimiser.
_LEAST_INFORMATION = 1.0
#: The sampler's walkers and steps, the share of those steps that is its burn-in, and the thinning of the rest.
_WALKERS, _STEPS, _BURN_IN, _THINNING = 96, 450, 1 / 3, 10
_PRECESSION_BOUNDS = (-100.0, 100.0)


class Law(NamedTuple):
    #: The height in kpc, given the cylindrical radius in kpc, the azimuth in degrees, and the parameters by name.
    height: Callable[..., np.ndarray]
    #: The ends of each parameter's uniform prior. Equal ends fix it.
    bounds: Mapping[str, tuple[float, float]]
    #: Turns the sampled parameters into those that are reported.
    reported: Callable[..., dict[str, Any]] = dict


def _power_law(radius: Any, azimuth: Any, height: Any, onset: Any, index: Any, node: Any, winding: Any) -> np.ndarray:
    rise = (np.maximum(radius - onset, 0) / (_PIVOT - onset)) ** index
    f, nodes = np.radians(azimuth), np.radians(node + winding * (radius - _NODE_RADIUS))
    # This is sin(f - nodes), expanded so that no sine is taken for every pair of a radius and an azimuth.
    return height * rise * np.cos(nodes) * np.sin(f) - height * rise * np.sin(nodes) * np.cos(f)


def _with_amplitude(height: Any, **others: Any) -> dict[str, Any]:
    return {"amplitude": height / (_PIVOT - others["onset"]) ** others["index"], **others}


def _tilt_law(radius: Any, azimuth: Any, tilt: Any, r1: Any, alpha: Any, twist: Any, node: Any) -> np.ndarray:
    """Return the heights of equations 1 to 3 of Abedi et al. (2014), whose radius is spherical, turned by `node`."""
    slope = 0.0
    for _ in range(4):
        reach = np.maximum(radius * np.sqrt(1 + slope**2 / 2) - r1, 0) / (_TILT_RADIUS - r1)
        slope = np.tan(np.radians(np.minimum(tilt * reach**alpha, 45)))
    return radius * slope * np.sin(np.radians(azimuth - node - twist * reach**2))


_POWER = Law(
    _power_law,
    {"height": (0, 10), "onset": (0, 13.5), "index": (0.3, 6), "node": (-180, 180), "winding": (-30, 30)},
    _with_amplitude,
)
LAWS = {
    "power": _POWER,
    "linear": _POWER._replace(bounds={**_POWER.bounds, "index": (1, 1)}),
    "straight": _POWER._replace(bounds={**_POWER.bounds, "winding": (0, 0)}),
    "tilt": Law(
        _tilt_law, {"tilt": (0, 60), "r1": (0, 14), "alpha": (0.3, 6), "twist": (-360, 360), "node": (-180, 180)}
    ),
}
UNITS = {"onset": "kpc", "r1": "kpc", "winding": "deg / kpc", "precession": "km / (s kpc)"}
UNITS |= dict.fromkeys(("node", "tilt", "twist"), "deg")


def slopes_of(law: Law, parameters: Mapping[str, np.ndarray], r: np.ndarray) -> np.ndarray:
    """Return the fields a and b of a law's first harmonic at some spherical radii, as (field, sample, radius)."""
    # The arrays are as (sample, azimuth or field, radius), since numpy is quickest with the longest axis last.
    given, radius = {name: parameters[name][:, None, None] for name in law.bounds}, r
    # The first round only corrects the radii a little, and half the azimuths are enough for that.
    for azimuths in (_AZIMUTHS[::2], _AZIMUTHS):
        waves = np.array([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))]) * 2 / len(azimuths)
        heights = law.height(radius, azimuths[:, None], **given)
        slopes = waves @ np.broadcast_to(heights, (*heights.shape[:-2], len(azimuths), len(r))) / radius
        # On average round a tilted ring, the cylindrical radius is less than the spherical one.
        radius = r / np.sqrt(1 + (slopes**2).sum(axis=-2, keepdims=True) / 2)
    return np.moveaxis(slopes, -2, 0)


class LawFit(NamedTuple):
    #: The samples of each parameter that was sampled, and of each that is reported.
    sampled: dict[str, np.ndarray]
    reported: dict[str, np.ndarray]
    #: How far each shift of the measured coefficients moves the law, as (shift, reported parameter).
    shifts: np.ndarray
    #: The best law's misfit, and the misfit of the free spline to the same patterns.
    chi2: float
    spline_chi2: float
    dof: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.chi2))


class LawLikelihood:
    """The likelihood of a law's free parameters. Without `motions`, the warp's rates are integrated out too."""

    def __init__(self, shape: Shape, law: Law, motions: bool) -> None:
        self._law, self._motions, knots = law, motions, shape.knots
        self._bounds = {**law.bounds, **({"precession": _PRECESSION_BOUNDS} if motions else {})}
        self._free = [name for name, (low, high) in self._bounds.items() if low < high]
        self._low, self._high = np.array([self._bounds[name] for name in self._free], float).T

        fields = list(WARP_FIELDS.values())[: 4 if motions else 2]
        used, scales = slice(len(fields) * knots.size), np.repeat([field.step_scale for field in fields], knots.size)
        self.spline, prior = shape.mean.ravel()[used], np.linalg.inv(shape.warp_prior[used, used])
        information = np.linalg.inv(shape.warp_covariance[used, used]) - prior
        strengths, patterns = np.linalg.eigh(information * np.outer(scales, scales))
        root, patterns = np.sqrt(strengths[strengths > _LEAST_INFORMATION]), patterns[:, strengths > _LEAST_INFORMATION]
        # At the posterior's peak, the likelihood's gradient balances the prior's.
        scaled = scales[:, None] * patterns
        self._without_prior = np.eye(len(prior)) + scaled / root**2 @ scaled.T @ prior
        self._measured = self._without_prior @ self.spline
        self._whitening = (patterns * root).T / scales @ np.linalg.inv(shape.warp_widening[used, used])
        # Past the rings the stars are few and may have left the warp, so a law is not held to what they say.
        is_far = np.tile(knots.places > knots.high, len(fields))
        told_by_far, sizes, _ = np.linalg.svd((self._whitening * scales)[:, is_far])
        self._whitening = told_by_far[:, np.sum(sizes**2 > _LEAST_INFORMATION) :].T @ self._whitening

        outermost = knots.high + _BEYOND
        self._radius = np.concatenate(
            [[1.0, 3.0], np.arange(_INNERMOST, outermost, knots.spacing / 3), outermost * np.geomspace(1, 2, 5)]
        )
        weights = np.where((self._radius >= _INNERMOST) & (self._radius <= outermost), 1, _LOOSELY)
        self._projection = np.linalg.pinv(knots.weights(self._radius) * weights[:, None], rcond=1e-4) * weights

    def _named(self, points: np.ndarray) -> dict[str, np.ndarray]:
        fixed = {name: np.full(len(points), float(low)) for name, (low, _) in self._bounds.items()}
        return fixed | dict(zip(self._free, points.T, strict=True))

    def _residuals(self, points: np.ndarray) -> np.ndarray:
        """Return the whitened residuals as (point, pattern), given points as (point, free parameter)."""
        named = self._named(points)
        a, b = slopes_of(self._law, named, self._radius) @ self._projection.T
        rates = [named["precession"][:, None] * each for each in (b, -a)] if self._motions else []
        return (np.hstack([a, b, *rates]) - self._measured) @ self._whitening.T

    def _log_posterior(self, points: np.ndarray) -> np.ndarray:
        inside = points.clip(self._low, self._high)
        chi2 = np.nan_to_num((self._residuals(inside) ** 2).sum(axis=1), nan=np.inf)
        return np.where((inside == points).all(axis=1), -chi2 / 2, -np.inf)

    def _best(self, generator: np.random.Generator) -> Any:
        """Search from the best few of many points of the prior, since a law's likelihood can have several peaks."""
        tried = generator.uniform(self._low, self._high, (500, len(self._free)))
        tried = np.vstack([tried[np.argsort(-self._log_posterior(tried))[:3]], (self._low + self._high) / 2])
        options = {"bounds": (self._low, self._high), "x_scale": "jac", "ftol": 1e-4}
        found = (least_squares(lambda point: self._residuals(point[None])[0], start, **options) for start in tried)
        return min(found, key=lambda each: each.cost)

    def _reported(self, points: np.ndarray) -> dict[str, np.ndarray]:
        named = self._named(points)
        reported = self._law.reported(**{name: named[name] for name in self._law.bounds})
        return reported | ({"precession": named["precession"]} if self._motions else {})

    def _shifts(self, points: np.ndarray, moved: np.ndarray) -> np.ndarray:
        # To first order, a shift of the data reweights the samples, and so moves each mean by a covariance.
        response = (points - points.mean(axis=0)).T @ self._residuals(points) / len(points) @ self._whitening
        # The shifts are the posterior's, which its prior has smoothed.
        response = response @ self._without_prior
        # That holds in the sampled parameters, within their bounds. The amplitude's samples are too skewed for it.
        middle = np.median(points, axis=0)
        shifted = (middle + moved @ response.T).clip(self._low, self._high)
        values = np.transpose([*self._reported(np.vstack([middle, shifted])).values()])
        return values[1:] - values[0]

    def fit(self, seed: int, moved: np.ndarray) -> LawFit:
        """Sample the law. Each row of `moved` is a systematic shift of the spline's coefficients."""
        import emcee

        best = self._best(generator := np.random.default_rng(seed))
        covariance = np.linalg.inv(best.jac.T @ best.jac + np.diag(100 / (self._high - self._low) ** 2))
        start = generator.multivariate_normal(best.x, covariance / 4, _WALKERS, "ignore")
        # A walker that starts past a bound is reflected back inside it.
        start = np.clip(self._high - np.abs(self._high - self._low - np.abs(start - self._low)), self._low, self._high)
        sampler = emcee.EnsembleSampler(_WALKERS, len(self._free), self._log_posterior, vectorize=True)
        state = emcee.State(start, random_state=np.random.RandomState(seed).get_state())
        sampler.run_mcmc(state, _STEPS, skip_initial_state_check=True)
        points = sampler.get_chain(discard=int(_BURN_IN * _STEPS), thin=_THINNING, flat=True)

        spline_chi2 = float(np.sum((self._whitening @ (self.spline - self._measured)) ** 2))
        shifts, dof = self._shifts(points, moved), len(self._whitening) - len(self._free)
        return LawFit(self._named(points), self._reported(points), shifts, float(2 * best.cost), spline_chi2, dof)
