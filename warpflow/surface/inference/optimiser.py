"""Finding the posterior's peak by L-BFGS (Nocedal 1980, Mathematics of Computation 35, 773).

The inverse of the information matrix is the first guess at the inverse Hessian, and the steps are damped as in the
Levenberg-Marquardt method. scipy's optimisers take no such matrix, and without it they need thousands of evaluations.
An `Optimiser` is immutable, and asks for one evaluation at a time, so that each can be a graph of dask tasks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from warpflow.surface.kernel.likelihood import Evaluation
from warpflow.surface.model.model import Prior

#: The damping of a first step, and the least. A damping of 1 acts as a prior as wide as each parameter's step scale.
_FIRST_DAMPING, _LEAST_DAMPING = 10.0, 0.3
#: A step that is damped more than this says nothing of how near the peak is.
_MOST_TELLING_DAMPING = 30.0
#: No step moves a parameter by more than this many step scales. The parameters that would go farther are damped alone,
#: in up to this many rounds, so that a few loose ones do not shorten the step of all.
_LONGEST_STEP, _DAMPING_ROUNDS = 3.0, 3
#: If a step meets this many times the expected curvature, the excess is credited to the parameters that caused it.
_OVERSHOOT = 1.5
#: The shares of its predicted gain that a step must reach to be accepted, and to have the next step damped less.
_ACCEPTED, _GOOD = 0.01, 0.5
#: Rounding in float32 can take this much from ln L, and this share of it.
_ROUNDING, _ROUNDING_SHARE = 0.01, 3e-8
#: This many steps are remembered, if their curvature was within these factors of what was expected. A step that ran
#: into an exponential wall says nothing of the curvature near the peak.
_MEMORY, _CURVATURES = 24, (0.02, 8.0)
#: The information is found again after this much gain in ln L for each parameter, or after this many steps.
_STALE_GAIN, _STALE_STEPS = 0.5, 12
MOST_EVALUATIONS = 200
#: After this many evaluations, what still moves is usually a tail or a far knot that no ring depends on. The tolerated
#: gain then doubles every so many more, and the tolerated move grows as its root. That starts two doublings later,
#: since it brings a warning, and ends at this many times its own.
_PATIENCE, _DOUBLING, _MOST_LOOSENING = 12, 4, 4.0
Solver = Callable[[np.ndarray], np.ndarray]


class Tolerance(NamedTuple):
    """A step is small if it is predicted to gain less than `gain` in ln L, and moves no watched value too far."""

    gain: float
    #: The design matrix that turns the first parameters into the watched values.
    watched: np.ndarray = np.empty((0, 0))
    #: How far each may move, in units of its error, and how far it may move besides, in quadrature.
    move: np.ndarray | float = 0.0
    slack: np.ndarray | float = 0.0


class Convergence(NamedTuple):
    """How an optimisation ended."""

    #: Whether two steps in turn were within the tolerance, as it stood by then.
    reached: bool
    #: The last step's predicted gain and its largest move of a watched value, over what was first tolerated. A ratio
    #: over 1 means that the optimiser stopped only because it had loosened its tolerance.
    gain_ratio: float = 0.0
    move_ratio: float = 0.0


class _Step(NamedTuple):
    vector: np.ndarray
    #: Its share of the whole quasi-Newton step, and the log posterior's directional derivative along that whole.
    length: float
    slope: float
    solve: Solver


class _CholeskyCache:
    """Keeps the last Cholesky factor. Most steps need the same one, and it costs more than a small evaluation."""

    _last: tuple[Any, ...] = (None, None, None, None)

    def solver(self, first: np.ndarray, second: np.ndarray, diagonal: np.ndarray) -> Solver:
        """Return a function that solves for the sum of two matrices and a diagonal."""
        if not (self._last[0] is first and self._last[1] is second and np.array_equal(self._last[2], diagonal)):
            matrix = first + second
            matrix[np.diag_indices(len(matrix))] += diagonal
            self._last = first, second, diagonal, cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return partial(cho_solve, self._last[3], check_finite=False)


@dataclass(frozen=True)
class Optimiser:
    """The state of a search. Evaluate the likelihood at `next_vector`, and give the result to `after`."""

    best: Evaluation
    information: np.ndarray
    prior: Prior
    tolerance: Tolerance
    damping: float = _FIRST_DAMPING
    #: The curvature that each parameter has shown beyond its information.
    extra_curvature: np.ndarray | float = 0.0
    #: Earlier steps, each with the fall in the likelihood's gradient along it.
    history: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    last_step_was_small: bool = False
    cholesky: _CholeskyCache = field(default_factory=_CholeskyCache)

    def log_posterior(self, point: Evaluation) -> float:
        apart = point.vector - self.prior.mean
        return point.value - 0.5 * apart @ self.prior.precision @ apart

    @cached_property
    def _gradient(self) -> np.ndarray:
        return self.best.gradient - self.prior.precision @ (self.best.vector - self.prior.mean)

    def _direction(self, solve: Solver, damping: np.ndarray) -> np.ndarray:
        """Return the quasi-Newton step, by the two-loop recursion of L-BFGS."""
        history = [(step, fall + self.prior.precision @ step + damping * step) for step, fall in self.history]
        history, remainder, shares = [each for each in history if each[0] @ each[1] > 0], self._gradient, []
        for step, fall in reversed(history):
            shares.append(step @ remainder / (step @ fall))
            remainder = remainder - shares[-1] * fall
        direction = solve(remainder)
        for (step, fall), share in zip(history, reversed(shares), strict=True):
            direction += step * (share - fall @ direction / (step @ fall))
        return direction

    @cached_property
    def _step(self) -> _Step:
        damping = self.damping / self.prior.step_scales**2
        for rounds in range(_DAMPING_ROUNDS + 1):
            solve = self.cholesky.solver(self.information, self.prior.precision, damping + self.extra_curvature)
            direction = self._direction(solve, damping)
            lengths = np.abs(direction / self.prior.step_scales) / _LONGEST_STEP
            if lengths.max() < 1 or rounds == _DAMPING_ROUNDS:
                break
            # Each parameter that nears its limit gets the damping that would, alone, bring it to 0.6 of that.
            far = np.flatnonzero(lengths > 0.8)
            damping[far] += (lengths[far] / 0.6 - 1) / solve(np.eye(len(damping))[:, far])[far].diagonal()
        length = 1 / max(lengths.max(), 1)
        return _Step(length * direction, length, float(self._gradient @ direction), solve)

    @property
    def next_vector(self) -> np.ndarray:
        return self.best.vector + self._step.vector

    @property
    def predicted_gain(self) -> float:
        """The gain in the log posterior that seems to be left."""
        return self._step.slope / 2

    @property
    def predicted_peak(self) -> float:
        return self.log_posterior(self.best) + self.predicted_gain

    @property
    def predicted_point(self) -> Evaluation:
        """The evaluation that is expected at `next_vector`, where the likelihood's gradient balances the prior's."""
        apart = self.next_vector - self.prior.mean
        gradient = self.prior.precision @ apart
        return Evaluation(self.next_vector, self.predicted_peak + 0.5 * apart @ gradient, gradient)

    def _move_ratio(self, tolerance: Tolerance) -> float:
        """Return the next step's largest move of a watched value, over the move that is tolerated."""
        step = self._step.vector
        watched = np.pad(tolerance.watched, ((0, 0), (0, len(step) - tolerance.watched.shape[1])))
        tolerated = tolerance.move**2 * np.vecdot(watched, self._step.solve(watched.T).T) + tolerance.slack**2
        return float(np.sqrt((watched @ step) ** 2 / tolerated).max(initial=0))

    @cached_property
    def next_step_is_small(self) -> bool:
        if self.predicted_gain > self.tolerance.gain or self.damping > _MOST_TELLING_DAMPING:
            return False
        return self._move_ratio(self.tolerance) <= 1

    @property
    def has_converged(self) -> bool:
        return self.last_step_was_small and self.next_step_is_small

    def convergence(self, asked: Tolerance) -> Convergence:
        """Say how the search stands against the tolerance that it began with."""
        return Convergence(self.has_converged, self.predicted_gain / asked.gain, self._move_ratio(asked))

    def after(self, tried: Evaluation) -> "Optimiser":
        """Return the state after an evaluation at `next_vector`."""
        step, length, slope, _ = self._step
        gain = self.log_posterior(tried) - self.log_posterior(self.best)
        gain = gain + _ROUNDING + _ROUNDING_SHARE * abs(tried.value)
        share, damping, extra = gain / (length * slope * (1 - length / 2) + 1e-12), self.damping, self.extra_curvature

        # Even a step that is rejected has measured the curvature.
        fall = self.best.gradient - tried.gradient
        surplus = step * (fall + self.prior.precision @ step - length * self._gradient)
        curvature = 1 + surplus.sum() / (length**2 * slope + 1e-12)
        is_remembered = _CURVATURES[0] < curvature < _CURVATURES[1]
        history = (*self.history, (step, fall))[-_MEMORY:] if is_remembered else self.history
        if curvature > _OVERSHOOT:
            credit = np.maximum(surplus, 0) ** 2
            extra = extra + surplus.sum() * credit / (credit.sum() * step**2 + 1e-30)
            # The history overrules the extra curvature, so a rejected step that it lacks would be tried again.
            damping *= 1 if is_remembered or share > _ACCEPTED else 4
        elif not share > _ACCEPTED or length < 0.3:
            damping *= 4
        elif share > _GOOD and length > 0.7:
            damping, extra = max(damping / 4, _LEAST_DAMPING), extra / 2

        state = replace(self, damping=damping, extra_curvature=extra, history=history)
        if not share > _ACCEPTED:
            return state
        information = tried.information if tried.information.size else self.information
        best, was_small = tried.without_information(), self.next_step_is_small
        return replace(state, best=best, information=information, last_step_was_small=was_small)

    def with_curvature_of(self, earlier: "Optimiser", growth: float) -> "Optimiser":
        """Return the state with the curvatures that a search met whose stars were `growth` times fewer."""
        history = tuple((step, growth * fall) for step, fall in earlier.history)
        return replace(self, extra_curvature=growth * earlier.extra_curvature, history=history)


def maximise(
    likelihood: Callable[[np.ndarray, bool], Evaluation],
    start: Evaluation,
    prior: Prior,
    tolerance: Tolerance,
    damping: float = _FIRST_DAMPING,
) -> Optimiser:
    """Search from an evaluation that has the information. The result's `convergence` says how it ended."""
    state = Optimiser(start, start.information, prior, tolerance, damping)
    value_at_information, steps = start.value, 0
    for done in range(MOST_EVALUATIONS):
        if done >= _PATIENCE and not done % _DOUBLING:
            gain = 2 * state.tolerance.gain
            move = np.clip((gain / tolerance.gain / 4) ** 0.5, 1, _MOST_LOOSENING) * tolerance.move
            state = replace(state, tolerance=tolerance._replace(gain=gain, move=move))
        if state.has_converged or state.damping > 1e12:
            break
        has_moved_far = state.best.value - value_at_information > _STALE_GAIN * len(start.vector)
        is_stale = steps > 1 and (has_moved_far or steps >= _STALE_STEPS)
        before, state = state, state.after(likelihood(state.next_vector, is_stale))
        steps += 1
        if state.information is not before.information:
            value_at_information, steps = state.best.value, 0
    return state
