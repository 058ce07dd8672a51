"""The prior of the ripples, learnt from the stars.

Heights and vertical motions each have a Gaussian process over the whole disc. Its amplitude, its growth with radius,
its spectrum round a ring and its radial length are unknown. Each choice of those is weighed by how well it explains the
stars, and the prior is their weighted mean.

A large catalogue also shows faults of the model that are no ripple. They disturb patterns that the stars hardly see
as much as the ones that they see well. So an *excess* of noise is learnt too, and it widens every error. Without it, a
fault would be fitted by huge ripples that cancel a false tilt wherever there are stars.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_triangular
from scipy.special import softmax

from warpflow.surface.climb import Prior
from warpflow.surface.likelihood import Pass
from warpflow.surface.model import FIELD, HARMONICS, WAVES, Disc
from warpflow.surface.setting import Setting

#: The rms round the middle ring, in kpc and in km/s: from what no catalogue could see, to more than a disc could have.
_AMPLITUDES = np.geomspace([0.001, 0.03], [0.7, 21], 40).T
#: In kpc: the radii over which ripples grow by a factor e, among the rings and beyond them. And the radii over which
#: they stay alike. Without the last growth, a disordered outer disc would loosen the prior of calm rings.
_GROWTHS, _LENGTHS = ((20.0, np.inf), (7.0, np.inf), (3.5, np.inf), (7.0, 1.5), (20.0, 0.7)), (1.0, 2.2, 5.0)
#: In kpc. Beyond the rings the prior grows no faster than this. Disorder is no ripple, and a climb would be lost in it.
_TAME = 1.5
#: The variance of the stars' noise over what the likelihood expects, and ln(prior) of each.
_EXCESSES = 2.0 ** np.arange(11)
_EXCESS_ODDS = np.where(_EXCESSES > 1, -3.0, 0.0)
#: In kpc beyond the rings, past which ripples grow no more.
_OUTER_GROWTH = 4.0
#: The powers of the harmonic with which its variance falls.
_SLOPES = (0.7, 2.0, 4.0)
#: A pattern is passed over if the stars could not see it at this share of the largest amplitude.
_VISIBLE = 0.1
#: Only the best seen patterns are evidence. The rest lie where stars are few, and ln L is far from a parabola there.
_MOST_PATTERNS = 80
#: With fewer, the excess is more its prior's than the stars'.
_LEAST_PATTERNS = 10
#: A warp's unseen departure from a smooth one, over the third differences that are seen. And the third
#: difference of z / R that noise alone gives.
_KINK, _NO_KINK = 2.0, 0.005
#: The waves, with the warp's own two after them.
_ALL = np.append(HARMONICS, [1, 1])
#: Each wave's mean square round a ring.
POWER = np.where(HARMONICS == 0, 1.0, 0.5)
#: In kpc and km/s: how far a lopsided disc's offset and second harmonic may reach, and their third differences per kpc.
_LOPSIDED_REACH, _LOPSIDED_ROUGH = (5.0, 60.0), (0.05, 1.2)
LOPSIDED = np.flatnonzero(HARMONICS <= 2)


def _radial(disc: Disc, growth: tuple[float, float], length: float) -> np.ndarray:
    """The covariance of the knots: Matern's, of order 3/2."""
    knots = disc.knots
    among = knots.places.clip(knots.low, knots.high) - (knots.low + knots.high) / 2
    size = np.exp(among / growth[0] + (knots.places - knots.high).clip(0, _OUTER_GROWTH) / growth[1])
    apart = np.sqrt(3) * np.abs(knots.places[:, None] - knots.places) / length
    return np.outer(size, size) * ((1 + apart) * np.exp(-apart) + 1e-3 * np.eye(knots.size))


def _spectrum(slope: float) -> np.ndarray:
    variance = (1 + (_ALL / 2) ** 2) ** (-slope / 2) * np.where(_ALL == 0, 0.5, 1)
    return variance / (variance[:WAVES] @ POWER)


def _kinks(disc: Disc, vector: np.ndarray) -> np.ndarray:
    """The covariance of the heights by which a warp may depart from a smooth one. Where the stars have bent the spline
    against its prior, as at a break in the disc, the true bend is sharper still."""
    knots, table = disc.knots, disc.table(vector)
    strain = np.abs(np.diff(table[:, FIELD.a] + 1j * table[:, FIELD.b], 3))
    strain *= knots.evenly(4)
    square = np.convolve(strain**2, np.full(4, 0.25))
    size = _KINK * knots.places * square**1.5 / (square + _NO_KINK**2)
    return np.outer(size, size) * _radial(disc, (np.inf, np.inf), knots.spacing)


def _covariance(
    disc: Disc, information: np.ndarray, pull: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """As (wave, knot, knot), and the two excesses. They come from a field's information and gradient at zero."""
    knots, radials = disc.knots.size, [_radial(disc, *each) for each in product(_GROWTHS, _LENGTHS)]
    spectra = np.array([*map(_spectrum, _SLOPES)])
    usual = np.median([np.diag(each) for each in radials], axis=0)
    scale = np.sqrt(np.outer(usual, spectra.mean(axis=0)[:WAVES])).ravel()
    strengths, patterns = np.linalg.eigh(information * np.outer(scale, scale))
    visible = strengths * (_VISIBLE * amplitudes[-1]) ** 2 > 1
    visible[:-_MOST_PATTERNS] = False
    # The stars have measured `seen` = `design` x the field, with independent errors of 1.
    root, patterns = np.sqrt(strengths[visible]), patterns[:, visible]
    seen, design = (pull * scale) @ patterns / root, (patterns * root / scale[:, None]).reshape(knots, WAVES, -1)
    evidence = np.empty((len(radials), len(spectra), len(_EXCESSES), len(amplitudes)))
    for shape, radial in enumerate(radials):
        rooted = np.tensordot(np.linalg.cholesky(radial).T, design, 1)
        for slope, spectrum in enumerate(spectra):
            flat = (rooted * np.sqrt(spectrum[:WAVES, None])).reshape(knots * WAVES, -1)
            variances, axes = np.linalg.eigh(flat.T @ flat)
            total = _EXCESSES[:, None, None] + np.outer(amplitudes**2, np.maximum(variances, 0))
            evidence[shape, slope] = -0.5 * (np.log(total) + (seen @ axes) ** 2 / total).sum(axis=2)
    weights = softmax(evidence + _EXCESS_ODDS[:, None])
    excess = float(weights.sum(axis=(0, 1, 3)) @ _EXCESSES)
    shown = excess if visible.sum() >= _LEAST_PATTERNS else 1.0
    tamed = [
        _radial(disc, (among, max(beyond, _TAME)), length) for (among, beyond), length in product(_GROWTHS, _LENGTHS)
    ]
    return np.tensordot((weights.sum(axis=2) @ amplitudes**2 @ spectra).T, tamed, 1) / excess, excess, shown


class Ripples(NamedTuple):
    """The prior covariance of their coefficients, as (height or velocity, wave, knot, knot). The first harmonic's
    two waves come last. They are part of the warp by definition, and loosen its own prior."""

    #: Divided by the excess, as that weighs the prior against the stars as more noise would.
    covariance: np.ndarray
    #: Of heights and of velocities. Where the stars cannot tell, it is the prior's mean, which is large.
    excess: np.ndarray
    #: The same, or 1 where they cannot tell.
    shown_excess: np.ndarray = np.ones(2)

    @classmethod
    def learnt(cls, setting: Setting, point: Pass, information: np.ndarray, lopsided: bool = False) -> "Ripples":
        """From a pass with ripples. In a lopsided disc only the higher harmonics are evidence."""
        smooth, own = slice(setting.smooth_size), setting.slices.ripples
        penalty, values = setting.penalty, point.vector[own]
        root = cho_factor(information[smooth, smooth] + penalty, lower=True, check_finite=False)[0]
        slope = point.gradient[smooth] - penalty @ (point.vector - setting.usual())[smooth]
        white = solve_triangular(
            root, np.column_stack([information[smooth, own], slope]), lower=True, check_finite=False
        )
        left = information[own, own] - white[:, :-1].T @ white[:, :-1]
        pull, fields = point.gradient[own] - white[:, -1] @ white[:, :-1], []
        for field, rows in enumerate(np.split(np.arange(len(values)), 2)):
            block = left[np.ix_(rows, rows)]
            at_zero = pull[rows] + block @ values[rows]
            if lopsided:
                free = np.arange(len(rows)).reshape(-1, WAVES)[:, LOPSIDED].T.ravel()
                loose = block_diag(*[np.linalg.inv(_lopsided(setting.disc, field))] * len(LOPSIDED))
                taken = cho_solve(cho_factor(block[np.ix_(free, free)] + loose), block[free]).T
                block, at_zero = block - taken @ block[free], at_zero - taken @ at_zero[free]
            fields.append(_covariance(setting.disc, block, at_zero, _AMPLITUDES[field]))
        covariance, excess, shown = map(np.array, zip(*fields, strict=True))
        covariance[0, WAVES:] += _kinks(setting.disc, point.vector) / excess[0]
        return cls(covariance, excess, shown)

    def prior(self, setting: Setting, lopsided: bool = False) -> Prior:
        disc, covariance = setting.disc, self.covariance[:, :WAVES].copy()
        if lopsided:
            covariance[:, LOPSIDED] += np.array([_lopsided(disc, field) for field in range(2)])[:, None]
        size = setting.slices.ripples.stop
        penalty, places = np.zeros((size, size)), setting.ripples(np.arange(size)).swapaxes(1, 2)
        penalty[: setting.smooth_size, : setting.smooth_size] = setting.penalty
        penalty[places[..., None], places[..., None, :]] = np.linalg.inv(covariance)
        radius = np.maximum(disc.knots.places, 1.0)
        height, velocity = self.covariance[:, -1] / np.outer(radius, radius)
        # A ring's rates are what is left of its vertical motions, once its rotation over its heights is taken off.
        omega = disc.table(disc.usual())[:, FIELD.rotation] / radius
        added = [height] * 2 + [velocity + np.outer(omega, omega) * height] * 2
        for rows, more in zip(disc.places(FIELD.a, FIELD.b, FIELD.a_rate, FIELD.b_rate), added, strict=True):
            penalty[np.ix_(rows, rows)] = np.linalg.inv(np.linalg.inv(penalty[np.ix_(rows, rows)]) + more)
        return Prior(setting.usual(), penalty, setting.strides())


def _lopsided(disc: Disc, field: int) -> np.ndarray:
    return np.linalg.inv(disc.smoothness(_LOPSIDED_REACH[field], 3, _LOPSIDED_ROUGH[field]))
