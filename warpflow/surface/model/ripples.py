"""The ripples, which are the disc's heights and vertical velocities beyond the warp. Every tracer shares them.

Each of the two is a Fourier series in azimuth whose coefficients are splines in radius. They have a Gaussian-process
prior, which `inference/evidence.py` learns from the stars.
"""

from typing import NamedTuple

import numpy as np

from warpflow.surface.model.disc import Disc

#: The harmonic of each wave in the series 1, sin 2f, cos 2f ... cos 8f. The first harmonic is left to the warp.
HARMONICS = np.array([0, *np.repeat(np.arange(2, 9), 2)])
N_WAVES = len(HARMONICS)
#: The mean square of each wave round a ring.
MEAN_SQUARES = np.where(HARMONICS == 0, 1.0, 0.5)
#: The waves that the lopsided model frees and reports: the offset and the second harmonic.
LOPSIDED = np.flatnonzero(HARMONICS <= 2)
#: The prior width and the roughness of those, in kpc for heights and in km/s for velocities.
_LOPSIDED_WIDTHS, _LOPSIDED_ROUGHNESS = (5.0, 60.0), (0.05, 1.2)
#: How far a coefficient can sensibly move in one step of the optimiser, in the same units.
STEP_SCALES = (0.1, 4.0)


def waves(azimuth: np.ndarray) -> np.ndarray:
    """Return each wave's value at some azimuths in radians, as (..., wave)."""
    angles = np.asarray(azimuth)[..., None] * HARMONICS
    return np.where(np.arange(N_WAVES) % 2, np.sin(angles), np.cos(angles))


def lopsided_covariance(disc: Disc, field: int) -> np.ndarray:
    """Return the wide prior covariance of a lopsided wave's spline, for heights (0) or for velocities (1)."""
    return np.linalg.inv(disc.spline_precision(_LOPSIDED_WIDTHS[field], 3, _LOPSIDED_ROUGHNESS[field]))


class RipplePrior(NamedTuple):
    """The ripples' prior as it was learnt, with the overdispersion and the warp's roughness that were learnt too."""

    #: The coefficients' covariance, as (height or velocity, wave, knot, knot). Two more waves come last, for the first
    #: harmonic. Those are part of the warp by definition, and widen its own prior. The whole is divided by the
    #: overdispersion, which weighs the prior against the stars as more noise would.
    covariance: np.ndarray
    #: The variance of the stars' scatter over what the likelihood expects, for heights and for velocities. Where the
    #: stars cannot show it, it is its prior's mean, which is large.
    overdispersion: np.ndarray
    #: The same, but 1 where the stars cannot show it.
    measured_overdispersion: np.ndarray = np.ones(2)
    #: The share of their greatest roughness that the stars call for in the warp's slopes.
    warp_roughness: float = 1.0

    def or_wider(self, other: "RipplePrior") -> "RipplePrior":
        """Return, for heights and for velocities, whichever of two priors has the greater overdispersion."""
        wider = (other.overdispersion > self.overdispersion).astype(int)
        pairs = zip(self[:-1], other[:-1], strict=True)
        covariance, overdispersion, measured = (np.array(pair)[wider, [0, 1]] for pair in pairs)
        return RipplePrior(covariance, overdispersion, measured, self.warp_roughness)
