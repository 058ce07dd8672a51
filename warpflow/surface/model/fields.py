"""The disc's parameters, each declared once with its unit and its prior.

A field is a function of Galactocentric radius, and is fitted as a spline. A scalar has one value at every radius.
`likelihood.py` shows what each one does, and docs/model.md tabulates them. Below, f is the Galactocentric azimuth.
"""

import math
from collections import namedtuple
from typing import Any, NamedTuple


class Parameter(NamedTuple):
    """A field or a scalar, with its Gaussian prior."""

    unit: str
    #: The prior's mean and standard deviation, for a scalar or for each of a spline's coefficients.
    mean: float
    width: float
    #: How far it can sensibly move in one step of the optimiser.
    step_scale: float
    #: A field's prior also holds its differences of this order to an rms of `roughness`, for knots 1 kpc apart.
    order: int = 0
    roughness: float = 0.0


_SLOPE = Parameter("", mean=0, width=0.5, step_scale=0.05, order=3, roughness=0.004)
_RATE = Parameter("km/s/kpc", mean=0, width=5, step_scale=1, order=3, roughness=0.1)
_COUPLING = Parameter("", mean=0, width=1, step_scale=0.3, order=2, roughness=0.05)
_DISPERSION = Parameter("ln(km/s)", mean=math.log(15), width=2, step_scale=0.5, order=2, roughness=0.04)
_STREAMING = Parameter("km/s", mean=0, width=8, step_scale=5, order=2, roughness=1)

#: The warp belongs to the Galaxy, so every tracer shares it. They also share the ripples of `ripples.py`.
WARP_FIELDS = {
    # A ring lies at z / R = a sin f + b cos f.
    "a": _SLOPE,
    "b": _SLOPE,
    # These are the rates at which a and b change with time.
    "a_rate": _RATE,
    "b_rate": _RATE,
}
#: Each tracer has its own velocities.
VELOCITY_FIELDS = {
    # These couple v_z to v_R. They are not tied to the surface's radial slope, which stars on epicycles overshoot.
    "vz_vr_sin": _COUPLING,
    "vz_vr_cos": _COUPLING,
    # These couple v_z to v_phi, beyond the ring's own slope. A fast star comes from a farther ring, and has its tilt.
    "vz_vphi_sin": _COUPLING,
    "vz_vphi_cos": _COUPLING,
    # This is the mean v_phi at the Sun's azimuth.
    "rotation": Parameter("km/s", mean=220, width=100, step_scale=20, order=2, roughness=3),
    "log_sigma_r": _DISPERSION,
    "log_sigma_phi": _DISPERSION,
    "log_sigma_z": _DISPERSION,
    # The mean v_phi varies as cos f and cos 2f, and the mean v_R as sin f and sin 2f. Wrong distances would give just
    # those patterns, so without these fields a few km/s of real streaming would be fitted by moving the stars.
    "stream_phi_1": _STREAMING,
    "stream_phi_2": _STREAMING,
    "stream_r_1": _STREAMING,
    "stream_r_2": _STREAMING,
}
#: Each tracer has its own distribution in space.
DENSITY_FIELDS = {
    # The thickness is the rms height above the surface.
    "log_thickness": Parameter("ln(kpc)", mean=math.log(0.25), width=3, step_scale=0.5, order=2, roughness=0.025),
    # The odds are the number of outliers, such as halo stars, over that of the disc's stars.
    "log_outlier_odds": Parameter("", mean=-5, width=3, step_scale=1.5, order=2, roughness=0.1),
    # The surface density has an arbitrary unit, which cancels.
    "log_density": Parameter("", mean=0, width=30, step_scale=1, order=2, roughness=0.5),
    # This is added to the distance modulus. It takes up luminosities and intrinsic colours that change with radius.
    "modulus_offset": Parameter("mag", mean=0, width=0.5, step_scale=0.1, order=2, roughness=0.02),
    # Stars on epicycles carry their heights across a warp, so the profile of heights is skewed where the surface
    # slopes.
    "skew": Parameter("", mean=0, width=1, step_scale=0.2, order=1, roughness=0.025),
}
#: Each tracer has its own scalars too.
SCALARS = {
    # These two shape the profile of heights; see `distributions.py`.
    "cusp": Parameter("", mean=0, width=2, step_scale=0.5),
    "tails": Parameter("", mean=-3, width=1.5, step_scale=0.4),
    # These two turn the dust map's extinction into the stars'; see `extinction.dimming`.
    "dust_scale": Parameter("", mean=1, width=0.5, step_scale=0.1),
    "dust_saturation": Parameter("", mean=0, width=0.5, step_scale=0.15),
}
FIELDS = WARP_FIELDS | VELOCITY_FIELDS | DENSITY_FIELDS


def _tuple_of(name: str, parameters: dict[str, Parameter]) -> Any:
    return namedtuple(name, parameters)


#: These types hold a value for each field and for each scalar, by its name.
Fields, Scalars = _tuple_of("Fields", FIELDS), _tuple_of("Scalars", SCALARS)
N_FIELDS, N_SCALARS = len(FIELDS), len(SCALARS)
#: These give the index of each, as in FIELD.rotation.
FIELD, SCALAR = Fields(*range(N_FIELDS)), Scalars(*range(N_SCALARS))
WARP, VELOCITY, DENSITY = (
    tuple(getattr(FIELD, name) for name in group) for group in (WARP_FIELDS, VELOCITY_FIELDS, DENSITY_FIELDS)
)
STREAMING = tuple(at for at, field in enumerate(FIELDS.values()) if field is _STREAMING)
