"""How the kernel lays out its numbers. It works on WIDTH stars at once, one in each lane of a vector.

Every array is a list of rows of WIDTH numbers. ROW names the rows of a batch of stars, and RECORD those that are
recorded at each step of an integral. `fields.FIELD` names the rows that hold the fields, or the derivatives by them.
"""

import math
from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from warpflow.compiled.lanes import load, store
from warpflow.compiled.options import inline
from warpflow.surface.model.distributions import Profile
from warpflow.surface.model.fields import N_FIELDS
from warpflow.surface.model.sightline import DUST_DISTANCES, MOST_STEPS
from warpflow.surface.model.splines import EvenKnots, RadialKnots

WIDTH = 16


def numbered(kind: Any) -> Any:
    """Return the named tuple whose values are its own indices. numba takes those as constants."""
    return kind(*range(len(kind._fields)))


Row = namedtuple("Row", [
    # These vectors are in Galactocentric axes: the sight line, the proper motion in km/s per kpc, and the part of the
    # velocity that does not depend on the distance.
    "direction_x", "direction_y", "direction_z", "proper_x", "proper_y", "proper_z", "fixed_x", "fixed_y", "fixed_z",
    # These are the variances of the proper motion, and the precision of the radial velocity.
    "variance_l", "variance_b", "velocity_precision",
    # The first is 1 or 0. Then come the number of measured velocities, and ln of their densities' normalisations.
    "has_motion", "dimensions", "log_norm", "log_outlier_norm",
    # The numerator's integral starts at this depth and has this step. The last is ln of its weights' sum.
    "first_depth", "step", "log_weight",
    # A name that starts with per_ is one over an error, or 0 if there is no such measurement.
    "parallax", "per_parallax_error", "log_distance", "per_log_error", "blunder",
    # The magnitude already holds its offset.
    "magnitude", "magnitude_offset",
    # These are the cuts on the measured distance, and the variance with which a measurement scatters across them.
    "near", "far", "cut_variance",
    # This is |sin b|.
    "rise",
    # These are the weights of the three knots of longitude that the star depends on.
    "west", "middle", "east",
    # The first is the lane's own number, and the second is 0 in a lane that only pads the batch.
    "lane", "present",
    # The extinction at each of DUST_DISTANCES starts here.
    "extinction",
])  # fmt: skip
Record = namedtuple("Record", [
    # These are the step's parts of the integral.
    "disc", "outliers",
    # These say where the step lies: among the radial knots, in azimuth, in depth, and among the selection's knots.
    "radial_position", "sin", "cos", "depth", "selection_position",
    # These are the map's extinction there, and its `extinction.saturation`.
    "extinction", "saturation",
    # These are derivatives of ln(disc). The first is also that of ln(outliers).
    "by_modulus", "by_ripple_height", "by_ripple_velocity", "by_cusp", "by_tails",
    # The derivatives of ln(disc) by the fields start here, in the order of FIELD.
    "by_field",
])  # fmt: skip
#: The columns of `Parameters.nodes`. A node has a `place` on the scale of ROW.near and ROW.far, and its `cut_variance`
#: adds to the star's. It lies the share `past` beyond the extinction's node `first`. It depends on three depth knots
#: from that same index on, whose weights start at `depth_weights`.
Node = namedtuple(
    "Node", ["distance", "modulus", "log_volume", "place", "cut_variance", "first", "past", "depth_weights"]
)
ROW, RECORD, NODE = numbered(Row), numbered(Record), numbered(Node)
N_ROWS, N_RECORDS = ROW.extinction + len(DUST_DISTANCES), RECORD.by_field + N_FIELDS
#: No spline has more knots than this.
_MOST_KNOTS = 128


class Parameters(NamedTuple):
    """A model and a parameter vector, as the kernel takes them. The arrays are float32."""

    sun_x: float
    sun_z: float
    knots: RadialKnots
    #: These are as (knot, field), and as (height or velocity, knot, wave). A smooth disc's ripples have no knots.
    table: np.ndarray
    ripples: np.ndarray
    #: See `model.Quadrature`.
    slopes: np.ndarray
    profile: Profile
    dust_scale: float
    dust_saturation: float
    #: See `selection.Splines` and `selection.SelectionTable`.
    brightness_knots: EvenKnots
    brightness: np.ndarray
    completeness_knots: EvenKnots
    completeness: np.ndarray
    selection: np.ndarray
    selection_derivatives: np.ndarray
    #: The coefficients of each of `factors.Factors`, which are empty if it is not in use.
    by_extinction: np.ndarray
    by_height: np.ndarray
    #: The denominator's nodes are as (node, NODE).
    nodes: np.ndarray
    substeps: int


class Scratch(NamedTuple):
    """The kernel's working memory, since it allocates none itself."""

    #: The records of each step of the two integrals.
    numerator: np.ndarray
    denominator: np.ndarray
    #: The basis functions, the fields and the ripples' waves at one step.
    weights: np.ndarray
    fields: np.ndarray
    waves: np.ndarray
    #: Each star's scores for the selection function, as (lane, coefficient).
    by_selection: np.ndarray
    #: The coefficients of the density along each star's own sight line, and their scores.
    sightline: np.ndarray
    by_sightline: np.ndarray

    @classmethod
    def new(cls, selection_size: int) -> "Scratch":
        records, rows = aligned_zeros(2, MOST_STEPS, N_RECORDS * WIDTH), aligned_zeros(5, _MOST_KNOTS * WIDTH)
        by_selection = aligned_zeros(WIDTH, selection_size)
        return cls(records[0], records[1], rows[0], rows[1], rows[2], by_selection, rows[3], rows[4])


def aligned_zeros(*shape: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


@inline
def row(array: np.ndarray, at: int) -> Any:
    return load(array, at * WIDTH, WIDTH)


@inline
def put(array: np.ndarray, at: int, value: Any) -> None:
    store(array, at * WIDTH, value)


@inline
def add(array: np.ndarray, at: int, value: Any) -> None:
    put(array, at, row(array, at) + value)


@inline
def put_derivative(record: np.ndarray, field: int, value: Any) -> None:
    """Record the derivative of ln(disc) by one field."""
    put(record, RECORD.by_field + field, value)
