"""The extinction that a fit assumes, tabulated over the sky and along each sight line. The fit finds its scale."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from warpflow.compiled.formulas import formula
from warpflow.compiled.options import kernel
from warpflow.gaia.dust import DustMap
from warpflow.gaia.dust.analytic import builtin_dust
from warpflow.gaia.dust.flat import describe_flat
from warpflow.gaia.dust.table import table_axes
from warpflow.surface.model.sightline import DUST_DISTANCES, DUST_STEP, LEAST_DEPTH, depth_of
from warpflow.surface.model.stars import Stars

#: A_G over A_V. The fitted scale takes up what is wrong with it.
_PER_A_V = 0.8
#: A_G over the reddening in BP - RP.
PER_COLOUR = 1.9
#: In degrees: the spacing at which a given map is tabulated.
MAP_STEP = 0.5
#: In magnitudes of the map's A_G: where saturation leaves it as it is, and over what range saturation sets in.
_TYPICAL, _SATURATING = 1.5, 3.0


@formula
def saturation(a_g: Any) -> Any:
    """Return the change in a map's extinction for each unit of `dust_saturation`."""
    return a_g * (_TYPICAL - a_g) / (a_g + _SATURATING)


def dimming(a_g: np.ndarray, scalars: Any) -> np.ndarray:
    """Return by how much a map's extinction dims the stars that are seen.

    That grows more slowly than the map's own value. G is so wide a band that reddened light loses less of it, and the
    stars that are seen through much dust are those behind holes which the map is too coarse to show.
    """
    return scalars.dust_scale * a_g + scalars.dust_saturation * saturation(a_g)


class Extinction(NamedTuple):
    """A table of A_G."""

    #: This is "colours", "builtin", "none" or a map's path.
    source: str
    #: In degrees: the step of the `table_axes` at whose nodes it is tabulated.
    step: float
    #: The table, in float32, as (longitude, latitude, DUST_DISTANCES).
    a_g: np.ndarray
    #: Words that say where the map stops growing inside the disc, if it does.
    flat: str | None = None

    def grid_position(self, stars: Stars) -> tuple[np.ndarray, np.ndarray]:
        """Return each star's longitude and latitude, counted in the table's nodes."""
        l, b, _ = table_axes(self.step)
        return stars.l * ((len(l) - 1) / 360), np.interp(stars.b, b, np.arange(len(b)))

    def along(self, stars: Stars) -> np.ndarray:
        """Return the extinction along each star's sight line, as (star, DUST_DISTANCES)."""
        profiles = np.empty((stars.count, len(DUST_DISTANCES)), np.float32)
        _interpolate(self.a_g, *(np.asarray(each, np.float32) for each in self.grid_position(stars)), profiles)
        return profiles

    def at(self, stars: Stars, distance: np.ndarray) -> np.ndarray:
        """Return the extinction at one distance along each star's sight line."""
        place = np.clip((depth_of(distance) - LEAST_DEPTH) / DUST_STEP, 0, len(DUST_DISTANCES) - 1.001)
        near, far = np.take_along_axis(self.along(stars), place.astype(np.intp)[:, None] + [0, 1], axis=1).T
        return near + place % 1 * (far - near)


@kernel
def _interpolate(a_g: np.ndarray, across: np.ndarray, up: np.ndarray, profiles: np.ndarray) -> None:
    for star in range(len(across)):
        i, j = min(int(across[star]), a_g.shape[0] - 2), min(int(up[star]), a_g.shape[1] - 2)
        east, north = across[star] - np.float32(i), up[star] - np.float32(j)
        for node in range(a_g.shape[2]):
            below = a_g[i, j, node] + east * (a_g[i + 1, j, node] - a_g[i, j, node])
            above = a_g[i, j + 1, node] + east * (a_g[i + 1, j + 1, node] - a_g[i, j + 1, node])
            profiles[star, node] = below + north * (above - below)


@lru_cache(3)
def tabulated(source: str, dust: DustMap, step: float) -> Extinction:
    l, b, _ = table_axes(step)
    lon, lat = (each.ravel() for each in np.meshgrid(l, b, indexing="ij"))
    a_v = np.array([dust(lon, lat, np.full(len(lon), distance)) for distance in DUST_DISTANCES], np.float32)
    a_g = np.ascontiguousarray(_PER_A_V * a_v.T.reshape(len(l), len(b), -1))
    return Extinction(source, step, a_g, describe_flat(dust))


def builtin_extinction() -> Extinction:
    return tabulated("builtin", builtin_dust, 1.0)


def no_extinction() -> Extinction:
    return Extinction("none", 30.0, np.zeros((*map(len, table_axes(30.0)[:2]), len(DUST_DISTANCES)), np.float32))
