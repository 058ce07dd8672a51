"""The priors that are learnt from the stars: those of the ripples, of the warp and of the selection function.

Each candidate prior is weighed by its evidence, which is the likelihood with the parameters integrated out (MacKay
1992, Neural Computation 4, 415). The likelihood is taken as Gaussian, and the learnt prior is the weighted mean.

The ripples' candidates differ in amplitude, in growth with radius, in their spectrum round a ring and in radial length.
A large catalogue also shows faults of the model that are no ripple. Those disturb the patterns that the stars hardly
constrain as much as the ones that they constrain well, just as more noise would. So an overdispersion is learnt too
(Wedderburn 1974, Biometrika 61, 439), and it widens every error. Without it, a fault would be fitted by huge ripples
that cancel a false tilt wherever there are stars.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, eigh, solve_triangular
from scipy.special import logsumexp, softmax

from warpflow.surface.kernel.likelihood import Evaluation
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.factors import Factors
from warpflow.surface.model.fields import FIELD
from warpflow.surface.model.model import Model, Prior
from warpflow.surface.model.ripples import (
    HARMONICS,
    LOPSIDED,
    MEAN_SQUARES,
    N_WAVES,
    RipplePrior,
    lopsided_covariance,
)
from warpflow.surface.model.selection import ParallaxSelection

#: The candidates for the rms round the middle ring, in kpc and in km/s. They run from what no catalogue could see to
#: more than a disc could have.
_AMPLITUDES = np.geomspace([0.001, 0.03], [0.7, 21], 40).T
#: In kpc: the radii over which ripples grow by a factor e, among the rings and beyond them. Without the last pair, a
#: disordered outer disc would widen the prior of calm rings.
_GROWTH_LENGTHS = ((20.0, np.inf), (7.0, np.inf), (3.5, np.inf), (7.0, 1.5), (20.0, 0.7))
#: In kpc. The prior that is used grows no faster than this beyond the rings, or the optimiser would chase the disorder.
_LEAST_OUTER_LENGTH = 1.5
#: In kpc. Ripples grow no more this far beyond the rings.
_OUTER_GROWTH = 4.0
#: In kpc: the radial correlation lengths.
_CORRELATION_LENGTHS = (1.0, 2.2, 5.0)
#: The powers of the harmonic with which its variance falls.
_SPECTRAL_INDICES = (0.7, 2.0, 4.0)
#: The overdispersions, and ln(prior odds) of each.
_OVERDISPERSIONS = 2.0 ** np.arange(11)
_OVERDISPERSION_ODDS = np.where(_OVERDISPERSIONS > 1, -3.0, 0.0)
#: A pattern is passed over if the stars could not see it at this share of the largest amplitude.
_VISIBLE = 0.1
#: Only the best constrained patterns are evidence. The rest lie where stars are few, and ln L is no parabola there.
_MOST_PATTERNS = 80
#: With fewer patterns, the overdispersion is more its prior's than the stars'.
_LEAST_PATTERNS = 10
#: A warp's unseen departure from a smooth one is the first times the third differences that are seen. The second is
#: the third difference of z / R that noise alone gives.
_BREAK, _NO_BREAK = 2.0, 0.005
#: The ripples' harmonics, with the warp's own two waves after them.
_ALL_HARMONICS = np.append(HARMONICS, [1, 1])
#: The candidates for the `prior_scale` of a spline of the selection function.
_PRIOR_SCALES = np.geomspace(3e-4, 1, 25)
#: The candidates for the share of its greatest roughness that the warp has.
_ROUGHNESSES = np.geomspace(0.1, 1, 9)
#: A factor of the selection function is kept if its ln(Bayes factor) is over this.
_NEEDED = 1.0


def _smooth_gradient(model: Model, point: Evaluation) -> np.ndarray:
    """Return the log posterior's gradient by every parameter but the ripples."""
    prior = model.smooth_prior
    return point.gradient[: model.smooth_size] - prior.precision @ (point.vector[: model.smooth_size] - prior.mean)


def _marginal(prior: Prior, point: Evaluation, information: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return ln L's curvature and its gradient at zero for some parameters, with every other one integrated out.

    Their own prior, which must have a mean of zero and be independent of the others', is left out.
    """
    gradient = point.gradient - prior.precision @ (point.vector - prior.mean)
    right = np.column_stack([gradient, np.arange(len(gradient))[:, None] == own])
    solved = cho_solve(cho_factor(information + prior.precision, check_finite=False), right, check_finite=False)[own]
    precision = np.linalg.inv(solved[:, 1:])
    return precision - prior.precision[np.ix_(own, own)], precision @ (point.vector[own] + solved[:, 0])


def _log_evidence(information: np.ndarray, gradient: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Return ln(evidence) for each of _PRIOR_SCALES of a prior's `widest` precision, against no spline at all."""
    strengths, patterns = eigh(information, widest)
    squares = _PRIOR_SCALES[:, None] ** 2
    variances = 1 + squares * np.maximum(strengths, 0)
    return 0.5 * (squares * (gradient @ patterns) ** 2 / variances - np.log(variances)).sum(axis=1)


def learn_selection_priors(
    model: Model, point: Evaluation, ripple_prior: RipplePrior, may_drop: bool
) -> tuple[Model, np.ndarray]:
    """Narrow the priors of the selection function's splines as far as the stars allow.

    A spline that is freer than the stars need would only let the dust's pattern add noise to the rings. If `may_drop`,
    a factor that they do not need at all is dropped. Return the model, and the indices of the parameters that remain.
    """
    splines: list[Any] = [model.tracer.selection, *model.tracer.factors]
    indices = np.arange(model.size)
    blocks = [indices[model.slices.selection], *model.tracer.factors.split(indices[model.slices.factors])]
    learnt = [at for at, block in enumerate(blocks) if len(block) and not isinstance(splines[at], ParallaxSelection)]
    if not learnt:
        return model, indices

    own, overdispersion = np.concatenate([blocks[at] for at in learnt]), ripple_prior.measured_overdispersion[0]
    of_splines = _marginal(model.prior(ripple_prior), point, point.information, own)
    information, gradient = (each / overdispersion for each in of_splines)

    # The splines can stand in for each other, so each is judged in turn with the others integrated out.
    widest = {at: replace(splines[at], prior_scale=1.0).prior_precision() for at in learnt}
    scales = {at: splines[at].prior_scale for at in learnt}
    for at in learnt[::-1] * 2:
        this = np.isin(own, blocks[at])
        with_priors = information + block_diag(*(widest[it] / max(scales[it], 1e-5) ** 2 for it in learnt))
        absorbed = np.linalg.solve(with_priors[np.ix_(~this, ~this)], information[np.ix_(~this, this)]).T
        marginal = information[np.ix_(this, this)] - absorbed @ information[np.ix_(~this, this)]
        log_evidence = _log_evidence(marginal, gradient[this] - absorbed @ gradient[~this], widest[at])
        is_needless = at > 0 and may_drop and logsumexp(log_evidence, b=1 / len(log_evidence)) < _NEEDED
        scales[at] = 0.0 if is_needless else float(np.sqrt(softmax(log_evidence) @ _PRIOR_SCALES**2))
    selection, *factors = (replace(it, prior_scale=scales[at]) if at in scales else it for at, it in enumerate(splines))
    dropped = [index for at in learnt if not scales[at] for index in blocks[at]]
    return model.with_tracer(selection=selection, factors=Factors(*factors)), np.delete(indices, dropped)


def _radial_covariance(disc: Disc, growth: tuple[float, float], length: float) -> np.ndarray:
    """Return the covariance between the knots, which is Matérn's of order 3/2 with an amplitude that grows outward."""
    knots, calm = disc.knots, min(disc.knots.high, disc.calm_limit)
    among = knots.places.clip(knots.low, calm) - (knots.low + calm) / 2
    amplitude = np.exp(among / growth[0] + (knots.places - calm).clip(0, _OUTER_GROWTH) / growth[1])
    apart = np.sqrt(3) * np.abs(knots.places[:, None] - knots.places) / length
    return np.outer(amplitude, amplitude) * ((1 + apart) * np.exp(-apart) + 1e-3 * np.eye(knots.size))


def _spectrum(index: float) -> np.ndarray:
    """Return each wave's variance, such that the ripples' mean square round a ring is 1."""
    variance = (1 + (_ALL_HARMONICS / 2) ** 2) ** (-index / 2) * np.where(_ALL_HARMONICS == 0, 0.5, 1)
    return variance / (variance[:N_WAVES] @ MEAN_SQUARES)


def _break_covariance(disc: Disc, slopes: np.ndarray) -> np.ndarray:
    """Return the covariance of the heights by which a warp may depart from a smooth one, given its a and b.

    Where the stars have bent the spline against its prior, as at a break in the disc, the true bend is sharper still.
    """
    knots = disc.knots
    differences = np.hypot(*np.diff(slopes, 3)) * knots.are_even(4)
    square = np.convolve(differences**2, np.full(4, 0.25))
    amplitude = _BREAK * knots.places * square**1.5 / (square + _NO_BREAK**2)
    return np.outer(amplitude, amplitude) * _radial_covariance(disc, (np.inf, np.inf), knots.spacing)


def _learn_field(
    disc: Disc, information: np.ndarray, gradient: np.ndarray, amplitudes: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Return one field's part of a `RipplePrior`, from its information and its gradient at zero ripples."""
    knots, shapes = disc.knots.size, list(product(_GROWTH_LENGTHS, _CORRELATION_LENGTHS))
    radials = [_radial_covariance(disc, *shape) for shape in shapes]
    spectra = np.array([*map(_spectrum, _SPECTRAL_INDICES)])
    typical = np.median([np.diag(each) for each in radials], axis=0)
    scale = np.sqrt(np.outer(typical, spectra.mean(axis=0)[:N_WAVES])).ravel()
    strengths, patterns = np.linalg.eigh(information * np.outer(scale, scale))
    visible = strengths * (_VISIBLE * amplitudes[-1]) ** 2 > 1
    visible[:-_MOST_PATTERNS] = False

    # In effect the stars have measured `data`, which is `design` times the field, with independent errors of 1.
    root, patterns = np.sqrt(strengths[visible]), patterns[:, visible]
    data, design = (gradient * scale) @ patterns / root, (patterns * root / scale[:, None]).reshape(knots, N_WAVES, -1)
    log_evidence = np.empty((len(radials), len(spectra), len(_OVERDISPERSIONS), len(amplitudes)))
    for shape, radial in enumerate(radials):
        rooted = np.tensordot(np.linalg.cholesky(radial).T, design, 1)
        for index, spectrum in enumerate(spectra):
            flat = (rooted * np.sqrt(spectrum[:N_WAVES, None])).reshape(knots * N_WAVES, -1)
            variances, axes = np.linalg.eigh(flat.T @ flat)
            total = _OVERDISPERSIONS[:, None, None] + np.outer(amplitudes**2, np.maximum(variances, 0))
            log_evidence[shape, index] = -0.5 * (np.log(total) + (data @ axes) ** 2 / total).sum(axis=2)

    weights = softmax(log_evidence + _OVERDISPERSION_ODDS[:, None])
    overdispersion = float(weights.sum(axis=(0, 1, 3)) @ _OVERDISPERSIONS)
    limited = [
        _radial_covariance(disc, (among, max(beyond, _LEAST_OUTER_LENGTH)), length)
        for (among, beyond), length in shapes
    ]
    covariance = np.tensordot((weights.sum(axis=2) @ amplitudes**2 @ spectra).T, limited, 1) / overdispersion
    return covariance, overdispersion, overdispersion if visible.sum() >= _LEAST_PATTERNS else 1.0


def learn_ripple_prior(model: Model, point: Evaluation, information: np.ndarray, lopsided: bool = False) -> RipplePrior:
    """Learn the prior from an evaluation that has ripples. If `lopsided`, only higher harmonics are evidence."""
    # The other parameters are integrated out, which leaves the Schur complement of the information.
    smooth, own = slice(model.smooth_size), model.slices.ripples
    root = cho_factor(information[smooth, smooth] + model.smooth_prior.precision, lower=True, check_finite=False)[0]
    right = np.column_stack([information[smooth, own], _smooth_gradient(model, point)])
    whitened = solve_triangular(root, right, lower=True, check_finite=False)
    marginal = information[own, own] - whitened[:, :-1].T @ whitened[:, :-1]
    gradient, values, fields = point.gradient[own] - whitened[:, -1] @ whitened[:, :-1], point.vector[own], []
    for field, rows in enumerate(np.split(np.arange(len(values)), 2)):
        block = marginal[np.ix_(rows, rows)]
        at_zero = gradient[rows] + block @ values[rows]
        if lopsided:
            free = np.arange(len(rows)).reshape(-1, N_WAVES)[:, LOPSIDED].T.ravel()
            precision = block_diag(*[np.linalg.inv(lopsided_covariance(model.disc, field))] * len(LOPSIDED))
            absorbed = cho_solve(cho_factor(block[np.ix_(free, free)] + precision), block[free]).T
            block, at_zero = block - absorbed @ block[free], at_zero - absorbed @ at_zero[free]
        fields.append(_learn_field(model.disc, block, at_zero, _AMPLITUDES[field]))
    covariance, overdispersion, measured = map(np.array, zip(*fields, strict=True))
    return _with_warps_prior(model, point, information, RipplePrior(covariance, overdispersion, measured), lopsided)


def _roughness(covariances: np.ndarray, information: np.ndarray, gradient: np.ndarray) -> float:
    """Return the rms of _ROUGHNESSES, weighed by the evidence for the prior covariance that each gives."""
    widened = np.eye(len(gradient)) + information @ covariances
    fit = np.vecdot(covariances @ gradient, np.linalg.solve(widened, gradient))
    return float(np.sqrt(softmax((fit - np.linalg.slogdet(widened)[1]) / 2) @ _ROUGHNESSES**2))


def _with_warps_prior(
    model: Model, point: Evaluation, information: np.ndarray, learnt: RipplePrior, lopsided: bool
) -> RipplePrior:
    """Hold the warp as smooth as the stars allow, but for any break. A freer spline would only follow their noise."""
    prior, own = model.prior(learnt, lopsided), model.disc.indices(FIELD.a, FIELD.b).ravel()
    marginal, gradient = _marginal(prior, point, information, own)

    def covariance_of(roughness: float) -> np.ndarray:
        return np.kron(np.eye(2), model.warp_covariances(learnt._replace(warp_roughness=roughness))[0])

    candidates, overdispersion = np.array([*map(covariance_of, _ROUGHNESSES)]), learnt.measured_overdispersion[0]
    roughness = _roughness(candidates, marginal / overdispersion, gradient / overdispersion)
    # The break is judged on the smoothed warp, or noise would pass for one.
    slopes = np.linalg.solve(marginal + np.linalg.inv(covariance_of(roughness)), gradient).reshape(2, -1)
    covariance = learnt.covariance.copy()
    covariance[0, N_WAVES:] += _break_covariance(model.disc, slopes) / learnt.overdispersion[0]
    return learnt._replace(covariance=covariance, warp_roughness=roughness)
