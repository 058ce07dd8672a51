"""The grid on which the likelihood integrates over a star's true distance.

It is even in `depth` = ln(distance + OFFSET). That is nearly ln(distance), but spends fewer nodes near the Sun.
"""

import math
from typing import NamedTuple

import numpy as np

from warpflow.surface.model.splines import EvenKnots

#: In kpc. The integrals run from NEAREST to FARTHEST.
OFFSET, NEAREST, FARTHEST = 1.2, 0.3, 40.0
LEAST_DEPTH = math.log(NEAREST + OFFSET)
#: The step in depth. It resolves a red clump's magnitude limit, and a sight line's passage through the Milky Way's
#: disc.
STEP = 0.06
#: For a thinner or a steeper disc, each step is split into at most this many.
MOST_SUBSTEPS = 4
#: In kpc. Steps in depth are short near the Sun, so none is made shorter than it is at this distance plus OFFSET.
FINE_FROM = 8.0
_STEPS = math.ceil((math.log(FARTHEST + OFFSET) - LEAST_DEPTH) / STEP)
#: No integral over distance has more steps than this.
MOST_STEPS = MOST_SUBSTEPS * _STEPS
#: A sharp cut is blurred by this share of a step, so that an integral hardly depends on where it falls between nodes.
EDGE_BLUR = 0.45
#: A very thin disc could slip between two nodes. So its thickness is held above this share of the height that the sight
#: line gains on it in one step. The slope between the two is uncertain by SLOPE_ERROR.
THINNEST, SLOPE_ERROR = 0.7, 0.04
#: Extinction is tabulated at these distances, and is linear in depth between them.
DUST_STEP = 2 * STEP
DUST_DISTANCES = np.exp(LEAST_DEPTH + DUST_STEP * np.arange(_STEPS // 2 + 2)) - OFFSET
#: The knots of the spline in depth by which the density along a sight line departs from an axisymmetric disc's.
DEPTH_KNOTS = EvenKnots.spanning(LEAST_DEPTH, LEAST_DEPTH + _STEPS * STEP, 2 * STEP)


class Nodes(NamedTuple):
    """The nodes of the midpoint rule along a whole sight line."""

    substeps: int = 1

    @property
    def step(self) -> float:
        """The finest step in depth."""
        return STEP / self.substeps

    def step_at(self, distance: np.ndarray) -> np.ndarray:
        """Return the step in depth at some distances."""
        return np.clip(self.step * FINE_FROM / (distance + OFFSET), self.step, STEP)

    @property
    def depths(self) -> np.ndarray:
        edges = LEAST_DEPTH + STEP * np.linspace(0, _STEPS, 100 * _STEPS + 1)
        middles = np.exp((edges[1:] + edges[:-1]) / 2) - OFFSET
        count = np.append(0, np.cumsum(np.diff(edges) / self.step_at(middles)))
        return np.interp(np.arange(round(count[-1])) + 0.5, count, edges)

    @property
    def distances(self) -> np.ndarray:
        return np.exp(self.depths) - OFFSET

    def edge_blur(self, distance: np.ndarray) -> np.ndarray:
        """Return the width in ln(distance) by which a sharp cut is blurred at some distances."""
        return EDGE_BLUR * self.step_at(distance) * (1 + OFFSET / distance)


def depth_of(distance: np.ndarray) -> np.ndarray:
    return np.log(distance + OFFSET)


def distance_modulus(distance: np.ndarray) -> np.ndarray:
    return 5 * np.log10(distance) + 10
