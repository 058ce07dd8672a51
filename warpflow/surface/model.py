"""The parameters of the disc: a spline in radius for each field, and a few numbers that hold at every radius.

`reference.py` says in plain code what each of them does.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from warpflow.surface.splines import RadialKnots, roughness


class Fields(NamedTuple):
    """What varies with radius. With f the azimuth, a ring lies at z / R = a sin f + b cos f."""

    a: Any
    b: Any
    a_rate: Any
    b_rate: Any
    #: How vertical motion follows radial motion. It is not tied to the surface's slope, which epicycles overshoot.
    lean_sin: Any
    lean_cos: Any
    #: How it follows a star's lead on the rotation, beyond the ring's own slope. A fast star comes from a farther ring,
    #: and has that ring's tilt.
    tip_sin: Any
    tip_cos: Any
    rotation: Any
    #: These four are logarithms.
    thickness: Any
    sigma_r: Any
    sigma_phi: Any
    sigma_w: Any
    #: ln(strays / disc stars).
    strays: Any
    #: Streaming: v_phi varies as cos f and cos 2f, and v_r as sin f and sin 2f. A wrong distance would give just those
    #: patterns, so without these fields a few km/s of real streaming would be fitted by moving the stars.
    faster_1: Any
    faster_2: Any
    outward_1: Any
    outward_2: Any
    #: ln(stars per area).
    density: Any
    #: In magnitudes. It takes up luminosities, and intrinsic colours, that change with radius.
    dimming: Any
    #: Stars on epicycles carry their heights across a warp, so the profile leans as the surface does; see `skewed`.
    skew: Any


class Shared(NamedTuple):
    """What holds at every radius."""

    #: Roughly the logarithms of two numbers that shape the heights' profile; see `log_profile`.
    cusp: Any
    tails: Any
    #: The true extinction over the map's.
    dust_scale: Any


FIELDS, SHARED = len(Fields._fields), len(Shared._fields)
#: Where each is in its list.
FIELD, AT = Fields(*range(FIELDS)), Shared(*range(SHARED))
STREAMING = [FIELD.faster_1, FIELD.faster_2, FIELD.outward_1, FIELD.outward_2]
#: The harmonic of each of a ripple field's waves: 1, sin 2f, cos 2f ... cos 8f. The first harmonic is the warp.
HARMONICS = np.array([0, *np.repeat(np.arange(2, 9), 2)])
WAVES = len(HARMONICS)


def waves(azimuth: np.ndarray) -> np.ndarray:
    """As (..., WAVES)."""
    angles = np.asarray(azimuth)[..., None] * HARMONICS
    return np.where(np.arange(WAVES) % 2, np.sin(angles), np.cos(angles))


class _Prior(NamedTuple):
    """A field's usual value, how far it may be from that, how large its differences of one order are per kpc, and
    how far it can sensibly move in one step."""

    value: float
    reach: float
    order: int
    rough: float
    stride: float


_HEIGHT, _RATE, _LEAN = _Prior(0, 0.5, 3, 0.004, 0.05), _Prior(0, 5, 3, 0.1, 1), _Prior(0, 1, 2, 0.05, 0.3)
_SIGMA, _STREAM = _Prior(math.log(15), 2, 2, 0.04, 0.5), _Prior(0, 8, 2, 1, 5)
_PRIORS = Fields(
    a=_HEIGHT, b=_HEIGHT, a_rate=_RATE, b_rate=_RATE, lean_sin=_LEAN, lean_cos=_LEAN, tip_sin=_LEAN, tip_cos=_LEAN,
    rotation=_Prior(220, 100, 2, 3, 20), thickness=_Prior(math.log(0.25), 3, 2, 0.025, 0.5),
    sigma_r=_SIGMA, sigma_phi=_SIGMA, sigma_w=_SIGMA, strays=_Prior(-5, 3, 2, 0.1, 1.5),
    faster_1=_STREAM, faster_2=_STREAM, outward_1=_STREAM, outward_2=_STREAM,
    density=_Prior(0, 30, 2, 0.5, 1), dimming=_Prior(0, 0.5, 2, 0.02, 0.1), skew=_Prior(0, 1, 1, 0.025, 0.2),
)  # fmt: skip
_SHARED_PRIORS = Shared(
    cusp=_Prior(0, 2, 0, 0, 0.5), tails=_Prior(-3, 1.5, 0, 0, 0.4), dust_scale=_Prior(1, 0.5, 0, 0, 0.1)
)
#: In km/s: how much streaming there can be beyond the rim.
_NO_STREAMING = 0.03
#: A spline misses a warp that sets in at some radius by up to about this share of its own third differences.
_UNFOLLOWED = 0.05


class Disc(NamedTuple):
    """Its parameters are the (knots, FIELDS) coefficients, and then the shared ones."""

    knots: RadialKnots
    #: In kpc. There is no streaming beyond this: stars that far may not follow rings, and would be moved to fit it.
    rim: float = math.inf

    @property
    def size(self) -> int:
        return self.knots.size * FIELDS + SHARED

    def table(self, vector: np.ndarray) -> np.ndarray:
        """A view of the coefficients."""
        return vector[: self.size - SHARED].reshape(self.knots.size, FIELDS)

    def shared(self, vector: np.ndarray) -> Shared:
        return Shared(*vector[self.size - SHARED : self.size])

    def places(self, *fields: int) -> np.ndarray:
        """Where some fields' coefficients are in a vector, as (field, knot)."""
        return self.table(np.arange(self.size))[:, list(fields)].T

    def picking(self, radius: np.ndarray) -> np.ndarray:
        """What gives the fields at some radii from the parameters, as (radius, field, parameter)."""
        return np.pad(np.kron(self.knots.weights(radius)[:, None], np.eye(FIELDS)), ((0, 0), (0, 0), (0, SHARED)))

    def copied(self, other: "Disc", vector: np.ndarray) -> np.ndarray:
        """The parameters that come nearest to another disc's."""
        knots = self.knots
        # Far enough to reach the last of the squeezed knots.
        radius = np.linspace(knots.low - 5 * knots.inside, knots.high + 5 * knots.outside, 30 * knots.size)
        table = np.linalg.lstsq(knots.weights(radius), other.knots.weights(radius) @ other.table(vector))[0]
        return np.append(table, other.shared(vector))

    def unfollowed(self, vector: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """The covariance of what the splines are too stiff to follow, as (radius, field, field). Only a large
        catalogue's noise is smaller."""
        shares = np.lib.stride_tricks.sliding_window_view(self.knots.weights(radius), 4, axis=1).mean(axis=2)
        sizes = _UNFOLLOWED * np.diff(self.table(vector), 3, axis=0)
        return np.einsum("rk,kf,kg->rfg", shares * self.knots.evenly(4), sizes, sizes)

    def _each(self, what: str) -> np.ndarray:
        fields, shared = ([getattr(prior, what) for prior in priors] for priors in (_PRIORS, _SHARED_PRIORS))
        return np.array(fields * self.knots.size + shared, float)

    def usual(self) -> np.ndarray:
        return self._each("value")

    def strides(self) -> np.ndarray:
        return self._each("stride")

    def smoothness(self, reach: float, order: int, rough: float) -> np.ndarray:
        """The prior precision of one spline's coefficients; see `_Prior`."""
        # Squeezed knots stand for longer stretches of the disc.
        size = rough * self.knots.spacing ** (order - 0.5) * np.where(self.knots.evenly(order + 1), 1, 2)
        return roughness(self.knots.size, order, size) + np.eye(self.knots.size) / reach**2

    def penalty(self) -> np.ndarray:
        """The precision of the prior about `usual`. It is weak: a quadratic warp costs nothing."""
        count = self.knots.size
        matrix = np.zeros((count, FIELDS, count, FIELDS))
        for field, (_, reach, order, rough, _) in enumerate(_PRIORS):
            matrix[:, field, :, field] = self.smoothness(reach, order, rough)
            if field in STREAMING:
                matrix[:, field, :, field] += np.diag((self.knots.places > self.rim) / _NO_STREAMING**2)
        return block_diag(matrix.reshape(count * FIELDS, -1), *(prior.reach**-2.0 for prior in _SHARED_PRIORS))


def log_profile(height: np.ndarray, cusp: float, tails: float) -> np.ndarray:
    """ln(density / its peak). Gaussian at the plane, exponential beyond 1 / sqrt(cusp), and a power law far out."""
    return -np.log1p(tails * height**2 / (1 + np.sqrt(1 + cusp * height**2))) / tails


#: The z / R at which a surface's skew levels off, and the most that it can be while the profile keeps one peak.
SKEW_SLOPE, MOST_SKEW = 0.02, 0.7
#: The mean of sqrt(1 + height^2), to 3% for any profile. Taking it off leaves the surface at the stars' mean height.
MEAN_ROOT = 1.34


def skewed(height: np.ndarray, skew: np.ndarray, slope: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a height, in thicknesses, lies in the symmetric profile, and the derivative of that."""
    lean = skew * slope / np.hypot(slope, SKEW_SLOPE)
    lean, root = lean / np.hypot(1, lean / MOST_SKEW), np.hypot(1, height)
    return height - lean * (root - MEAN_ROOT), 1 - lean * height / root


class Profile(NamedTuple):
    """`log_profile`, stretched to an rms of 1 and normalised. The slopes are by the two shared parameters."""

    cusp: float
    tails: float
    stretch: float
    log_peak: float
    #: Of ln(cusp) and ln(tails), each by its own parameter.
    own_slopes: tuple[float, float]
    stretch_slopes: tuple[float, float]
    peak_slopes: tuple[float, float]


#: The profile is normalised over these heights, in its own unit. Stars farther out are strays.
_HEIGHTS = np.sinh(np.linspace(0, 4.5, 200))
#: The middle and the reach of ln(cusp) and ln(tails), which level off smoothly. A sharper core than they allow would
#: fall between the steps of a sum, and heavier tails would have no rms.
_MIDDLES, _REACHES = np.array([[-1.0, -3.5], [4.0, 2.2]])


def _scales(shape: np.ndarray) -> np.ndarray:
    """The logarithms of a Profile's first four values."""
    logs = _MIDDLES + _REACHES * np.tanh((shape - _MIDDLES) / _REACHES)
    cusp, tails = np.exp(logs)
    heights = _HEIGHTS * np.sqrt(1 + cusp / 4)
    density = np.exp(log_profile(heights, cusp, tails))
    area, square = np.trapezoid([density, density * heights**2], heights)
    return np.array([*logs, 0.5 * np.log(square / area), 0.5 * np.log(square / area) - np.log(2 * area)])


def height_profile(shared: Shared) -> Profile:
    shape = np.array([shared.cusp, shared.tails])
    cusp, tails, stretch, peak = np.exp(_scales(shape)).tolist()
    slopes = np.array([_scales(shape + step) - _scales(shape - step) for step in 1e-4 * np.eye(2)]).T / 2e-4
    return Profile(cusp, tails, stretch, math.log(peak), tuple(np.diag(slopes)), tuple(slopes[2]), tuple(slopes[3]))
