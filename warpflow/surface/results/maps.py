"""The maps that a fit makes: of the ripples over the disc, and of the extinction over the sky."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from warpflow.surface.model.extinction import dimming
from warpflow.surface.model.fields import N_SCALARS, SCALAR
from warpflow.surface.model.ripples import N_WAVES, waves
from warpflow.surface.model.stars import Stars
from warpflow.surface.results.posterior import Posterior
from warpflow.surface.results.surface_fit import Corrugation, FittedDust, map_axis

#: In kpc: the distance at which the extinction is drawn.
_DUST_DISTANCE = 6.0


def map_corrugation(posterior: Posterior, radius_bins: Sequence[float], has_motions: bool) -> Corrugation:
    axis, model, learnt = map_axis(radius_bins), posterior.model, posterior.ripple_prior
    x, y = np.meshgrid(axis, axis)
    inside = (np.hypot(x, y) >= radius_bins[0]) & (np.hypot(x, y) < radius_bins[-1])
    radial, around = model.disc.knots.weights(np.hypot(x, y)[inside]), waves(np.arctan2(y, -x)[inside])
    design, maps = (radial[:, :, None] * around[:, None]).reshape(len(radial), -1), np.full((2, 3, *x.shape), np.nan)
    for field in range(1 + has_motions):
        mean = design @ model.ripples(posterior.vector)[field].ravel()
        variance = np.vecdot(design @ posterior.ripple_covariance[field], design)
        prior_of_waves = np.vecdot(radial @ learnt.covariance[field, :N_WAVES], radial).T * learnt.overdispersion[field]
        maps[field][:, inside] = np.round([mean, np.sqrt(variance), np.sqrt(np.vecdot(prior_of_waves, around**2))], 5)
    return Corrugation(axis, axis, *maps[0], *maps[1])


def sky_picture(stars: Stars, value_toward: Callable[[Stars], Any]) -> tuple[list[float], list[float], list[Any]]:
    """Return a coarse grid's longitudes and latitudes, and a value along (b, l) that is NaN away from the stars."""
    l, b = np.arange(1.0, 360, 2), np.arange(-14.75, 15, 0.5)
    has_stars = np.histogram2d(stars.b, stars.l, [np.arange(-15, 16, 3), np.arange(0, 361, 10)])[0] > 0
    lon, lat = (each.ravel() for each in np.meshgrid(l, b))
    values = np.broadcast_to(value_toward(stars._replace(l=lon, b=lat)), lon.shape).astype(float).reshape(len(b), -1)
    return l.tolist(), b.tolist(), np.where(has_stars.repeat(6, 0).repeat(5, 1), values.round(2), np.nan).tolist()


def map_dust(posterior: Posterior, stars: Stars) -> FittedDust:
    extinction, at = posterior.model.tracer.extinction, posterior.model.disc.size - N_SCALARS + SCALAR.dust_scale
    scale, error = posterior.vector[at], np.sqrt(posterior.solve(np.eye(1, len(posterior.vector), at)[0])[at])
    scalars = posterior.model.disc.scalars(posterior.vector)
    l, b, a_g = sky_picture(
        stars, lambda grid: dimming(extinction.at(grid, np.full(grid.count, _DUST_DISTANCE)), scalars)
    )
    return FittedDust(extinction.source, float(scale), float(error), l, b, _DUST_DISTANCE, a_g)
