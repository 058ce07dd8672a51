"""Finding the likelihood's peak, by damped L-BFGS steps that start from the stars' own information.

scipy's optimisers take no such matrix, and without it they need thousands of passes. A `Climb` is a value, and asks
for one pass at a time, so that the passes can be dask tasks.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from warpflow.surface.likelihood import Likelihood, Pass

#: The damping of a first step, and the least. At 1 it is a prior as wide as each parameter's stride.
_FIRST_DAMPING, _LEAST_DAMPING = 10.0, 0.3
#: A step that is damped more than this says nothing of how near the peak is.
_FREE_DAMPING = 30.0
#: No step moves a parameter by more than this many strides. Those that would are damped alone, this many times over,
#: so that a few loose ones do not shorten the step of all.
_LONGEST, _REININGS = 3.0, 3
#: A step that meets this many times the expected curvature stiffens the parameters that were to blame.
_OVERSHOOT = 1.5
#: The shares of its promised gain that a step must win to be taken, and to have the next one damped less.
_TAKEN, _GOOD = 0.01, 0.5
#: What float32 can take from ln L: this much, and this share of it.
_ROUNDING, _ROUNDING_SHARE = 0.01, 3e-8
#: The steps whose curvature is remembered, if it is within these factors of what was expected. A step that ran into
#: an exponential wall says nothing of the curvature here.
_MEMORY, _CURVATURES = 24, (0.02, 8.0)
#: In memory, the information is found again after this much gain in ln L for each parameter, or this many steps.
_STALE_GAIN, _STALE_STEPS = 0.5, 12
MOST_PASSES = 200
#: After this many passes, only what no ring feels is still creeping. The goal's gain then doubles every so many more,
#: and its errors grow as the root of that, to at most this many times their own.
_PATIENCE, _DOUBLING, _MOST_EASED = 12, 4, 4.0


class Prior(NamedTuple):
    usual: np.ndarray
    penalty: np.ndarray
    #: How far each parameter can sensibly move in one step.
    strides: np.ndarray


class Goal(NamedTuple):
    """A climb has arrived when two steps in turn move no watched value by `errors` of its error and promise less than
    `gain`. The farthest knots and the faintest tails would creep on, and change nothing."""

    #: Turns the first parameters into the watched values.
    watched: np.ndarray
    errors: np.ndarray | float
    gain: float
    #: How far each value may move besides, in quadrature.
    slack: np.ndarray | float = 0.0


class _Plan(NamedTuple):
    step: np.ndarray
    #: Its share of the whole step, and the gain that the whole promises, doubled.
    length: float
    promise: float
    solve: Callable[[np.ndarray], np.ndarray]


class _Factor:
    """Keeps the last Cholesky factor. Most steps need the same one, and it costs more than a small pass."""

    _last: tuple[Any, ...] = (None, None, None, None)

    def solver(self, first: np.ndarray, second: np.ndarray, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Of the sum of two matrices and a diagonal."""
        if not (self._last[0] is first and self._last[1] is second and np.array_equal(self._last[2], diagonal)):
            matrix = first + second
            matrix[np.diag_indices(len(matrix))] += diagonal
            self._last = first, second, diagonal, cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        return partial(cho_solve, self._last[3], check_finite=False)


@dataclass(frozen=True)
class Climb:
    here: Pass
    information: np.ndarray
    prior: Prior
    goal: Goal
    damping: float = _FIRST_DAMPING
    #: What each parameter's curvature has been found to have beyond its information.
    stiffness: np.ndarray | float = 0.0
    #: Earlier steps, each with the fall in the stars' gradient along it.
    history: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    #: Whether the step that led here was as small as the goal asks.
    calm: bool = False
    factor: _Factor = field(default_factory=_Factor)

    def _value(self, point: Pass) -> float:
        apart = point.vector - self.prior.usual
        return point.value - 0.5 * apart @ self.prior.penalty @ apart

    @cached_property
    def _slope(self) -> np.ndarray:
        return self.here.gradient - self.prior.penalty @ (self.here.vector - self.prior.usual)

    def _solver(self, added: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return self.factor.solver(self.information, self.prior.penalty, added + self.stiffness)

    def _direction(self, solve: Callable[[np.ndarray], np.ndarray], added: np.ndarray) -> np.ndarray:
        history = [(step, fall + self.prior.penalty @ step + added * step) for step, fall in self.history]
        history, left, shares = [each for each in history if each[0] @ each[1] > 0], self._slope, []
        for step, fall in reversed(history):
            shares.append(step @ left / (step @ fall))
            left = left - shares[-1] * fall
        direction = solve(left)
        for (step, fall), share in zip(history, reversed(shares), strict=True):
            direction += step * (share - fall @ direction / (step @ fall))
        return direction

    @cached_property
    def _plan(self) -> _Plan:
        added = self.damping / self.prior.strides**2
        for tries in range(_REININGS + 1):
            direction = self._direction(solve := self._solver(added), added)
            over = np.abs(direction / self.prior.strides) / _LONGEST
            if over.max() < 1 or tries == _REININGS:
                break
            far = np.flatnonzero(over > 0.8)
            added[far] += (over[far] / 0.6 - 1) / solve(np.eye(len(added))[:, far])[far].diagonal()
        length = 1 / max(over.max(), 1)
        return _Plan(length * direction, length, float(self._slope @ direction), solve)

    @property
    def next_vector(self) -> np.ndarray:
        return self.here.vector + self._plan.step

    @property
    def promise(self) -> float:
        """The gain in ln L that seems to be left."""
        return self._plan.promise / 2

    @cached_property
    def is_near(self) -> bool:
        """Whether the next step is as small as the goal asks."""
        (step, _, promise, solve), (watched, errors, gain, slack) = self._plan, self.goal
        if promise > 2 * gain or self.damping > _FREE_DAMPING:
            return False
        watched = np.pad(watched, ((0, 0), (0, len(step) - watched.shape[1])))
        return bool(((watched @ step) ** 2 <= errors**2 * np.vecdot(watched, solve(watched.T).T) + slack**2).all())

    @property
    def arrived(self) -> bool:
        return self.calm and self.is_near

    def after(self, tried: Pass) -> "Climb":
        """With what a pass at `next_vector` found."""
        step, length, promise, _ = self._plan
        won = self._value(tried) - self._value(self.here) + _ROUNDING + _ROUNDING_SHARE * abs(tried.value)
        share, damping, stiffness = won / (length * promise * (1 - length / 2) + 1e-12), self.damping, self.stiffness
        # A step that failed has still measured the curvature.
        fall = self.here.gradient - tried.gradient
        surplus = step * (fall + self.prior.penalty @ step - length * self._slope)
        curvature = 1 + surplus.sum() / (length**2 * promise + 1e-12)
        is_telling = _CURVATURES[0] < curvature < _CURVATURES[1]
        history = (*self.history, (step, fall))[-_MEMORY:] if is_telling else self.history
        if curvature > _OVERSHOOT:
            blame = np.maximum(surplus, 0) ** 2
            stiffness = stiffness + surplus.sum() * blame / (blame.sum() * step**2 + 1e-30)
            # The history overrules stiffness, so a failed step that it has not learnt would be tried again and again.
            damping *= 1 if is_telling or share > _TAKEN else 4
        elif not share > _TAKEN or length < 0.3:
            damping *= 4
        elif share > _GOOD and length > 0.7:
            damping, stiffness = max(damping / 4, _LEAST_DAMPING), stiffness / 2
        climb = replace(self, damping=damping, stiffness=stiffness, history=history)
        if not share > _TAKEN:
            return climb
        information = tried.information if tried.information.size else self.information
        return replace(climb, here=Pass(*tried[:3]), information=information, calm=self.is_near)

    def taught(self, earlier: "Climb", growth: float) -> "Climb":
        """With the curvatures that a climb met whose stars were `growth` times fewer."""
        history = tuple((step, growth * fall) for step, fall in earlier.history)
        return replace(self, stiffness=growth * earlier.stiffness, history=history)


def climb_to(likelihood: Likelihood, start: Pass, prior: Prior, goal: Goal, damping: float = _FIRST_DAMPING) -> Climb:
    """Climb from a detailed pass over stars that are in memory. The result says whether it `arrived`."""
    climb, known, steps = Climb(start, start.information, prior, goal, damping), start.value, 0
    for done in range(MOST_PASSES):
        if done >= _PATIENCE and not done % _DOUBLING:
            eased = min((2 * climb.goal.gain / goal.gain) ** 0.5, _MOST_EASED)
            climb = replace(climb, goal=goal._replace(gain=2 * climb.goal.gain, errors=eased * goal.errors))
        if climb.arrived or climb.damping > 1e12:
            break
        stale = steps > 1 and (climb.here.value - known > _STALE_GAIN * len(start.vector) or steps >= _STALE_STEPS)
        tried = likelihood(climb.next_vector, stale)
        before, climb = climb, climb.after(tried)
        known, steps = (known, steps + 1) if climb.information is before.information else (climb.here.value, 0)
    return climb
