"""The course of a fit: first to a subsample in memory, and then in passes over ever larger shares of the stars.

`begin` does all that needs only the subsample. If the sample is larger, the `Fitting` that it returns has a `request`
for a pass, and `Fitting.run` goes on with a function that makes passes. In the end it has an `outcome`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from warpflow.surface.inference.blas import one_blas_thread
from warpflow.surface.inference.census import Census
from warpflow.surface.inference.edges import with_found_edges
from warpflow.surface.inference.evidence import learn_ripple_prior, learn_selection_priors
from warpflow.surface.inference.faults import find_fault
from warpflow.surface.inference.limits import with_found_limits
from warpflow.surface.inference.optimiser import Convergence, Optimiser, Tolerance, maximise
from warpflow.surface.inference.outcome import Optimum, Outcome, Refusal, Solution
from warpflow.surface.inference.passes import PassRequest, PassSums
from warpflow.surface.inference.reddening import Reddening
from warpflow.surface.inference.soft_edges import log_inclusion_ratio, soft_cut_candidates, with_found_height_edge
from warpflow.surface.inference.start import choose_disc, first_guess, is_steep
from warpflow.surface.inference.subsample import PRECISE, PRECISE_AND_FAIR, Subsample
from warpflow.surface.kernel.likelihood import Evaluation, Likelihood, Mapper
from warpflow.surface.model.criteria import Criteria
from warpflow.surface.model.extinction import Extinction, builtin_extinction
from warpflow.surface.model.fields import FIELD, WARP
from warpflow.surface.model.model import Model
from warpflow.surface.model.ripples import RipplePrior
from warpflow.surface.model.sightline import MOST_SUBSTEPS
from warpflow.surface.model.tracer import Tracer
from warpflow.verdicts import LEAST_STARS

#: Most of the way to the peak is gone with the first number of stars, and nearly all of it with the second.
_FEW, _MANY = 6_000, 25_000
#: This many stars show a large sample's cuts, and which factors its selection function needs.
_JUDGING = 60_000
#: The passes start on a share of at least this many stars, and each share is this many times the one before.
_FIRST_SHARE, _GROWTH = 20_000, 8
#: The most passes over a share on the way, and over every star.
_MOST_ON_THE_WAY, _MOST_AT_LAST = 6, 14
#: These are predicted gains in ln L for each parameter. Under the first, a share has done its part. Over the second,
#: times the overdispersion, the next step goes so far that the information must be found again.
_NEAR_PEAK, _FAR = 0.3, 0.5
#: About this many stars are sampled for the information matrix of a pass on the way, and of one over every star.
_INFORMATION_STARS = (20_000, 60_000)
#: The damping of a share's first step.
_DAMPING = 3.0
#: A soft cut on the measured distance is taken if it raises ln(posterior) by this much.
_SOFT_CUT_GAIN = 8.0
#: Up to this many stars test the integrals. Finer ones lower their ln L by some tens in a sound fit, most where the
#: stars are few and overfitted, and by many hundreds in one that has exploited them.
_TESTING, _MOST_INTEGRATION_ERROR = 2_000, 150.0
#: The extinction is learnt from the colours if this share of the stars has one.
_LEAST_COLOURED = 0.5
#: The tolerance watches these fields in every ring.
_WATCHED, _RATES = [*WARP, FIELD.log_thickness], [FIELD.a_rate, FIELD.b_rate]
#: The tolerated move in errors and gain in ln L: of a search that only leads to another, and of a last one in memory.
#: The step that meets a tolerance is still taken, and leaves a small part of itself.
_ROUGH, FINE = (1.0, 20.0), (0.15, 3.0)
#: A pass over this many stars is so costly that a move of one error is tolerated from the start. With fewer stars the
#: tolerated move starts smaller, and grows to one error as the passes run out.
_COSTLY = 1_000_000


def _shares_on_the_way(stars: int) -> int:
    return int(np.log(max(stars / _FIRST_SHARE, 1)) / np.log(_GROWTH))


def most_passes(stars: int) -> int:
    """Return the most passes that a fit to so many stars can request. One of them is for the colours."""
    return 1 + _MOST_ON_THE_WAY * _shares_on_the_way(stars) + _MOST_AT_LAST


def _sampling_weights(model: Model, squared_scores: np.ndarray, share: float) -> np.ndarray:
    """Return the weights that sample about _INFORMATION_STARS stars, given each parameter's sum of squared scores."""
    # A parameter that the stars cannot place within a third of its step scale is left to its prior.
    weights = 1 / (squared_scores + 10 * model.step_scales() ** -2)
    return weights * _INFORMATION_STARS[share >= 1] / (weights @ squared_scores)


def tolerance_in_errors(
    model: Model, vector: np.ndarray, criteria: Criteria, move: float, gain: float, overdispersion: Any = (1, 1)
) -> Tolerance:
    """Return a tolerance in the quoted errors, which hold the overdispersion and the splines' error."""
    disc, radius = model.disc, criteria.watched_radii
    watched = disc.design_matrix(radius)[:, _WATCHED].reshape(-1, disc.size)
    widening = np.tile([max(overdispersion) if at in _RATES else overdispersion[0] for at in _WATCHED], len(radius))
    of_splines = disc.approximation_covariance(vector, radius).diagonal(axis1=1, axis2=2)[:, _WATCHED].ravel()
    return Tolerance(gain * overdispersion[0], watched, move * widening**0.5, move * of_splines**0.5)


@dataclass(frozen=True)
class Fitting:
    """A fit that is under way, and so has a `request`, or that has ended, and so has an `outcome`."""

    subsample: Subsample
    #: A fit of similar stars, whose knots and ripples' prior are to be kept.
    like: Solution | None
    request: PassRequest | None = None
    outcome: Outcome | None = None
    optimiser: Optimiser | None = None
    ripple_prior: RipplePrior | None = None
    #: Each parameter's sum of squared scores in the present share, and the passes over that share so far.
    squared_scores: np.ndarray = field(default_factory=lambda: np.empty(0))
    passes: int = 0

    def run(self, make_pass: Callable[[PassRequest], PassSums | None], mapper: Mapper = map) -> "Fitting":
        """Go on until the fit ends, or until `make_pass` has no sums to give."""
        fitting = self
        while (request := fitting.request) and (sums := make_pass(request)):
            with one_blas_thread():
                if request.reddening:
                    reddening = request.reddening.corrected(sums.colours)
                    model = request.model.with_tracer(extinction=reddening.extinction)
                    fitting = fitting._fit_subsample(model, request.vector, mapper)
                else:
                    fitting = fitting._after_pass(request, sums)
        return fitting

    def _likelihood(self, model: Model, vector: np.ndarray, most: int | None, mapper: Mapper) -> Likelihood:
        """Return the likelihood of the subsample's first stars, with integrals that suit parameters near `vector`."""
        stars, threshold = self.subsample.first(most)
        model = model.resolving(vector, self.subsample.criteria.watched_radii, stars.count)
        model = model.with_tracer(sample_size=self.subsample.usable * min(threshold, 1))
        return Likelihood(model, stars, threshold, mapper)

    def _requesting(self, model: Model, vector: np.ndarray, **options: Any) -> "Fitting":
        request = PassRequest(self.subsample.criteria, self.subsample.kinds, model, vector, **options)
        return replace(self, request=request, passes=0)

    def _exploits_integrals(self, model: Model, vector: np.ndarray) -> bool:
        """Say whether a fit has gained by putting a spike of density between the nodes, as finer integrals show."""
        if model.quadrature.nodes.substeps == MOST_SUBSTEPS:
            return False
        stars, threshold = self.subsample.first(_TESTING)
        own, finer = (Likelihood(it, stars, threshold)(vector).value for it in (model, model.with_finer_integrals()))
        return own - finer > _MOST_INTEGRATION_ERROR

    def _fit_smooth(self, model: Model, vector: np.ndarray, most: int, mapper: Mapper) -> tuple[Model, Optimiser]:
        """Fit a disc without ripples, roughly, to the subsample's first stars, with integrals that suit it."""
        likelihood = self._likelihood(model, vector, most, mapper)
        tolerance = tolerance_in_errors(likelihood.model, vector, self.subsample.criteria, *_ROUGH)
        found = maximise(likelihood, likelihood(vector, True), likelihood.model.smooth_prior, tolerance)
        if self._exploits_integrals(likelihood.model, found.next_vector):
            return self._fit_smooth(likelihood.model.with_finer_integrals(), vector, most, mapper)
        return likelihood.model, found

    def _ripple_prior(self, model: Model, point: Evaluation, information: np.ndarray) -> RipplePrior:
        if self.like:
            # More stars under a narrower prior respond to a ripple just as the fewer stars did.
            like = self.like.ripple_prior
            covariance = like.covariance * self.like.stars / self.subsample.usable
            return RipplePrior(covariance, np.ones(2), warp_roughness=like.warp_roughness)
        return learn_ripple_prior(model, point, information)

    def _with_learnt_priors(self, model: Model, point: Evaluation, may_drop: bool) -> tuple[Model, np.ndarray]:
        """Return the model with its selection's priors learnt, and the indices of the parameters that it keeps."""
        ripple_prior = self._ripple_prior(model, point, point.information)
        return learn_selection_priors(model, point, ripple_prior, may_drop and not self.like)

    def _with_closer_knots(self, model: Model, vector: np.ndarray) -> tuple[Model, np.ndarray]:
        """Move to the closer knots that many stars need.

        A disc that is too steep for the finest integrals keeps its knots, as more freedom would only fit their errors.
        """
        subsample, coarse = self.subsample, model.disc
        disc = choose_disc(subsample.first()[0], subsample.criteria, subsample.fitted)
        nodes = model.resolving(vector, subsample.criteria.watched_radii, subsample.fitted).quadrature.nodes
        if self.like or disc == coarse or nodes.substeps == MOST_SUBSTEPS:
            return model, vector
        return replace(model, disc=disc), np.append(disc.converted(coarse, vector), vector[coarse.size :])

    def _peak(self, model: Model, smooth: Optimiser, mapper: Mapper, polish: bool = False) -> float:
        """Return the height of a smooth fit's peak, on a scale that is the same under every soft cut."""
        stars, threshold = self.subsample.first(_MANY)
        if polish:
            likelihood, vector = Likelihood(model, stars, threshold, mapper), smooth.next_vector
            tolerance = tolerance_in_errors(model, vector, self.subsample.criteria, *FINE)
            smooth = maximise(likelihood, likelihood(vector, True), model.smooth_prior, tolerance, smooth.damping)
        return smooth.predicted_peak + log_inclusion_ratio(model.tracer, stars, threshold)

    def _with_soft_cut(self, model: Model, vector: np.ndarray, mapper: Mapper) -> tuple[Model, Optimiser]:
        """Return the model, with a soft cut if the stars clearly call for one, and its smooth fit."""
        without = self._fit_smooth(model, vector, _MANY, mapper)
        cuts = [] if self.like else soft_cut_candidates(*self.subsample.first(_JUDGING), model.tracer.cuts)
        if not cuts:
            return without
        fits = [self._fit_smooth(without[0].with_tracer(soft_cut=cut), vector, _MANY, mapper) for cut in cuts]
        best = max(fits, key=lambda fit: self._peak(fit[0], fit[1], mapper))
        # Rough fits end some way from their peaks, so a gain that they show is confirmed by finer ones.
        gains = (self._peak(*best, mapper, polish) - self._peak(*without, mapper, polish) for polish in (False, True))
        return best if all(gain > _SOFT_CUT_GAIN for gain in gains) else without

    def _fit_subsample(self, model: Model, vector: np.ndarray, mapper: Mapper) -> "Fitting":
        """Fit the smooth model, then finish in memory or start the passes. The extinction must already be learnt."""
        subsample = self.subsample
        model, smooth = self._with_soft_cut(model, vector, mapper)
        model, vector = self._with_closer_knots(model, smooth.next_vector)
        vector = np.pad(vector, (0, model.size - model.smooth_size))
        # Passes need fewer evaluations, so they also suit the many stars that a capped fit can hold in memory.
        in_passes = subsample.needs_passes or _JUDGING < subsample.fitted < subsample.usable
        likelihood = self._likelihood(model, vector, _JUDGING if in_passes else None, mapper)
        point = likelihood(vector, True)
        model, kept = self._with_learnt_priors(likelihood.model, point, may_drop=True)
        if in_passes:
            share = _GROWTH ** -float(_shares_on_the_way(subsample.fitted))
            squares = point.information.diagonal()[kept] * share * subsample.fitted / likelihood.stars.count
            model = model.resolving(vector, subsample.criteria.watched_radii, subsample.fitted)
            fitting = self._start_share(model, vector[kept], share, squares)
            if subsample.needs_passes:
                return fitting
            stars, threshold = subsample.first()
            return fitting.run(lambda request: request.sum_subsample(stars, threshold, mapper))

        if len(kept) < len(vector):
            likelihood.model, vector = model, vector[kept]
            point = likelihood(vector, True)
        ripple_prior = self._ripple_prior(model, point, point.information)
        tolerance = tolerance_in_errors(model, vector, self.subsample.criteria, *FINE, ripple_prior.overdispersion)
        optimiser = maximise(likelihood, point, model.prior(ripple_prior), tolerance, smooth.damping)
        point = likelihood(optimiser.next_vector, True)
        ripple_prior = self._ripple_prior(model, point, point.information)
        census, convergence = Census.of(likelihood, subsample.criteria), optimiser.convergence(tolerance)
        return self._ended(
            Optimum(subsample, model, point, point.information, ripple_prior, census, convergence, point.vector)
        )

    def _start_share(self, model: Model, vector: np.ndarray, share: float, squared_scores: np.ndarray) -> "Fitting":
        """Request the first pass over a share of the stars, whose squared scores will sum to about those given."""
        model = model.with_tracer(sample_size=share * self.subsample.equivalent_size)
        return self._requesting(
            model, vector, share=share, sampling_weights=_sampling_weights(model, squared_scores, share)
        )

    def _next_optimiser(self, model: Model, point: Evaluation, share: float) -> tuple[Optimiser, RipplePrior]:
        """Return the optimiser after a pass, under the ripples' prior that has been learnt at its best point."""
        state = self.optimiser.after(point) if self.optimiser and self.passes else None
        best = state.best if state else point.without_information()
        information = state.information if state else point.information
        ripple_prior = self._ripple_prior(model, best, information)
        if state and self.ripple_prior:
            # Where the model fits badly, the overdispersion can change tenfold in a step. Following it would keep the
            # peak moving, and would leave the errors to the luck of the last pass.
            ripple_prior = ripple_prior.or_wider(self.ripple_prior)
        prior, criteria = model.prior(ripple_prior), self.subsample.criteria
        if share < 1:
            # The next share's stars will overrule the tracer's own priors, where the model suits them badly. Weakening
            # those now lets cheap passes make that move.
            own = np.setdiff1d(np.arange(model.slices.selection.stop), model.disc.indices(*WARP))
            prior.precision[np.ix_(own, own)] /= _GROWTH
        move = max(self.subsample.fitted / _COSTLY, ((self.passes + 1) / _MOST_AT_LAST) ** 2)
        tolerance = tolerance_in_errors(model, best.vector, criteria, min(move, 1), np.inf, ripple_prior.overdispersion)
        if state:
            return replace(state, prior=prior, tolerance=tolerance), ripple_prior
        state = Optimiser(best, information, prior, tolerance, _DAMPING)
        return state.with_curvature_of(self.optimiser, _GROWTH) if self.optimiser else state, ripple_prior

    def _after_pass(self, request: PassRequest, sums: PassSums) -> "Fitting":
        """Request another pass over the same share, or the first over a larger one, or end the fit."""
        point, passes = sums.evaluation(request.vector), self.passes + 1
        model = request.model if self.passes else self._with_learnt_priors(request.model, point, may_drop=False)[0]
        state, ripple_prior = self._next_optimiser(model, point, request.share)
        squares = self.squared_scores if request.sampling_weights is None else sums.squared_scores
        fitting = replace(self, optimiser=state, ripple_prior=ripple_prior, squared_scores=squares, passes=passes)
        gain, reached = state.predicted_gain / len(squares), passes > 1 and state.next_step_is_small
        if request.share < 1:
            if reached or gain < _NEAR_PEAK or passes >= _MOST_ON_THE_WAY:
                return fitting._start_share(model, state.next_vector, request.share * _GROWTH, squares * _GROWTH)
        elif reached or passes >= _MOST_AT_LAST:
            found = state.predicted_point, state.information, ripple_prior, sums.census, Convergence(reached)
            return self._ended(Optimum(self.subsample, model, *found, state.next_vector))
        is_far = gain > _FAR * ripple_prior.overdispersion.max()
        weights = _sampling_weights(model, squares, request.share) if is_far else None
        return replace(
            fitting, request=request._replace(model=model, vector=state.next_vector, sampling_weights=weights)
        )

    def _ended(self, outcome: Outcome) -> "Fitting":
        if isinstance(outcome, Optimum) and self._exploits_integrals(outcome.model, outcome.vector):
            outcome = outcome._replace(convergence=Convergence(reached=False))
        return Fitting(self.subsample, self.like, outcome=outcome)


def with_found_cuts(subsample: Subsample) -> Subsample:
    """Make the cuts and the limits in magnitude that a subsample's stars show."""
    cuts = with_found_edges(subsample.criteria.cuts, subsample.every_cut, subsample.first(_JUDGING)[0])
    subsample = subsample.cut_to(cuts)
    return subsample.cut_to(with_found_limits(subsample))


@one_blas_thread()
def begin(
    subsample: Subsample, extinction: Extinction | None, mapper: Mapper = map, like: Solution | None = None
) -> Fitting:
    """Start a fit. If no `extinction` is given, it is learnt from any colours, or else is the built-in one."""
    fitting, criteria, stars = Fitting(subsample, like), subsample.criteria, subsample.first()[0]
    radius = stars.radius(stars.rough_distance, criteria.sun)
    counts = np.histogram(radius, criteria.radius_bins)[0]
    if (fault := find_fault(subsample)) or counts.max() < LEAST_STARS / 2:
        return fitting._ended(Refusal(subsample, counts.tolist(), fault))

    uncut, subsample = subsample, with_found_cuts(subsample)
    fitting, stars = Fitting(subsample, like), subsample.first()[0]
    reddening = None
    if not extinction and np.isfinite(stars.colour).mean() > _LEAST_COLOURED:
        reddening = Reddening.rough(stars, subsample.criteria.cuts)
    assumed = reddening.extinction if reddening else extinction or builtin_extinction()
    disc = like.disc if like else choose_disc(stars, criteria)
    tracer = Tracer.of(subsample.first(_MANY)[0], subsample.every_cut, assumed)
    tracer = with_found_height_edge(tracer, *subsample.first(_JUDGING))
    if like:
        tracer = replace(tracer, factors=tracer.factors.with_scales(like.factor_scales))
    model = Model.of(disc, tracer, criteria.sun)
    vector = model.start(like.vector if like else first_guess(disc, subsample.first(_FEW)[0], criteria.sun))
    if stars.count > _FEW or reddening:
        model, rough = fitting._fit_smooth(model, vector, _FEW, mapper)
        vector = rough.next_vector
        if not uncut.chosen and uncut.kinds == PRECISE_AND_FAIR and is_steep(model.disc, vector, criteria):
            return begin(uncut._replace(chosen=PRECISE), extinction, mapper, like)
    if reddening:
        reddening = reddening.refined(stars, reddening.posterior_distances(stars, model, vector))
        model = model.with_tracer(extinction=reddening.extinction)
        if subsample.needs_passes:
            return fitting._requesting(model, vector, reddening=reddening)
    return fitting._fit_subsample(model, vector, mapper)
