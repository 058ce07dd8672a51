"""How a fit responds when its stars or its assumptions are changed, as some of its stars show it.

The change alters those stars' scores at the peak, and a few steps of the optimiser turn that into a shift of the rings.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from warpflow.poles.peak import wrap
from warpflow.surface.inference.optimiser import Optimiser, Tolerance
from warpflow.surface.kernel.likelihood import Evaluation, Likelihood
from warpflow.surface.model.model import Model
from warpflow.surface.model.stars import Stars
from warpflow.surface.results.fitted_model import FittedModel
from warpflow.surface.results.quantities import LEADING
from warpflow.surface.results.rings import quantities_of

#: A search ends within this predicted gain in ln L. Its last step is still taken.
_NEAR_PEAK = 0.3
#: One that ran out of steps has settled if its predicted gain is under this many times the overdispersion.
_SETTLED = 1.0
#: The information is only roughly the curvature, so a search takes up to this many steps, with this damping.
_MOST_STEPS, _DAMPING = 14, 0.3
#: Part of a sample may leave some parameters too loose to settle. A second search then takes up to this many steps,
#: under a prior that holds every parameter near the peak, with this precision in step scales.
_MOST_HELD_STEPS, _HOLD = 40, 1.5


class Response(NamedTuple):
    #: As (LEADING quantity, ring).
    shifts: np.ndarray
    #: How much better the stars are fitted after the change, in ln(posterior).
    gain: float
    #: The part of that gain which comes of taking off the stars' own gradient at the peak.
    by_gradient: float


def _searched(state: Optimiser, evaluate: Callable[[np.ndarray], Evaluation], steps: int) -> Optimiser:
    for _ in range(steps):
        if state.predicted_gain < _NEAR_PEAK:
            break
        # A new extra curvature would need a new Cholesky factor, which costs more than the steps that it saves.
        state = replace(state.after(evaluate(state.next_vector)), extra_curvature=0.0)
    return state


class Peak:
    """A fit's peak, with the curvature that some of its stars give it. They entered a subsample at `threshold`."""

    def __init__(self, fitted: FittedModel, stars: Stars, threshold: float = np.inf) -> None:
        self.fitted, self.stars, self._threshold = fitted, stars, threshold
        likelihood = Likelihood(fitted.model, stars, threshold)
        self._point, self._log_blunders = likelihood(fitted.vector, True), likelihood.log_blunders
        prior = fitted.model.prior(fitted.ripple_prior)._replace(mean=fitted.vector)
        self._optimiser = Optimiser(self._point, self._point.information, prior, Tolerance(0), _DAMPING)

    @cached_property
    def _held_optimiser(self) -> Optimiser:
        prior = self._optimiser.prior
        held = prior._replace(precision=prior.precision + np.diag(_HOLD / prior.step_scales**2))
        return Optimiser(self._point, self._point.information, held, Tolerance(0), _DAMPING)

    def _values(self, vector: np.ndarray) -> np.ndarray:
        disc, radius = self.fitted.model.disc, self.fitted.criteria.radius
        found = quantities_of((disc.design_matrix(radius) @ vector[: disc.size]).T, radius)
        return np.array([getattr(found, name) for name in LEADING])

    def response(self, model: Model, stars: Stars, may_hold: bool = False) -> Response:
        """Search for the changed peak. Holding the search shortens a move, and so would understate a gross misfit."""
        likelihood, peak = Likelihood(model, stars, self._threshold), self._point

        def evaluate(vector: np.ndarray) -> Evaluation:
            # These stars' own gradient at the peak is taken off, so that no change gives no move.
            found = likelihood(vector)
            return Evaluation(
                vector, found.value - peak.gradient @ (vector - peak.vector), found.gradient - peak.gradient
            )

        start = evaluate(peak.vector)
        state = _searched(replace(self._optimiser, best=start), evaluate, _MOST_STEPS)
        if may_hold and not state.predicted_gain < _SETTLED * self.fitted.ripple_prior.overdispersion[0]:
            state = _searched(replace(self._held_optimiser, best=start), evaluate, _MOST_HELD_STEPS)
        shifts = self._values(state.next_vector) - self._values(peak.vector)
        shifts[LEADING.index("twist")] = wrap(shifts[LEADING.index("twist")])
        gain = state.log_posterior(state.best) - peak.value + likelihood.log_blunders - self._log_blunders
        return Response(shifts, gain, float(peak.gradient @ (peak.vector - state.best.vector)))
