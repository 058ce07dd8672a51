"""Fitting the surface: first to a draw of the stars, and then in passes over ever larger shares of them, up to all.

`begin` gives a `Fitting`. While that has a `request`, the caller has every block of the sample answer it, adds the
answers, and hands the sum to `advance`.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from warpflow.surface.blas import one_blas_thread
from warpflow.surface.climb import Climb, Goal, Prior, climb_to
from warpflow.surface.draws import Draw
from warpflow.surface.dust import Colours, Dust, builtin_pattern
from warpflow.surface.light import DistanceLight
from warpflow.surface.likelihood import Likelihood, Mapper, Pass
from warpflow.surface.model import FIELD, Disc
from warpflow.surface.motions import motion_fault
from warpflow.surface.passes import Answer, Request
from warpflow.surface.rings import Posterior, Tally, describe_fit, no_fit
from warpflow.surface.ripples import Ripples
from warpflow.surface.setting import Setting
from warpflow.surface.sight import FINEST
from warpflow.surface.splines import RadialKnots
from warpflow.surface.starting import choose_disc, first_guess
from warpflow.verdicts import LEAST_STARS

#: Most of the way is climbed with the first number of stars, and nearly all of it with the second.
_FEW, _MANY = 6_000, 25_000
#: The passes start on a share of at least this many stars, and each share is this many times the one before.
_FIRST_SHARE, _GROWTH = 60_000, 8
#: The most passes over a share on the way, and over every star.
_MOST_ON_THE_WAY, _MOST_AT_LAST = 6, 14
#: In ln L left to gain, for each parameter. Within the first, a share has done its part. Beyond the second, a step goes
#: so far that the information is found again.
_NEAR_PEAK, _FAR = 0.3, 0.5
#: The stars that are sampled for the information.
_INFORMING = 60_000
#: Of a share's first step; see `Climb`.
_DAMPING = 3.0
#: Dust is learnt from the colours if this share of the stars has one.
_COLOURED = 0.5
_RATES = [FIELD.a_rate, FIELD.b_rate]
_WATCHED = [FIELD.a, FIELD.b, *_RATES, FIELD.thickness]
#: See `Goal`: of a climb that only leads to another, of a last one, and of one over every stored star. The step that
#: meets a goal is still taken, and leaves a small part of itself.
_ROUGH, _FINE, _FINAL = (1.0, 20.0), (0.15, 3.0), (1.0, np.inf)


def _shares_on_the_way(stars: int) -> int:
    return int(np.log(max(stars / _FIRST_SHARE, 1)) / np.log(_GROWTH))


def most_requests(stars: int) -> int:
    """Of a fit to so many stars or fewer. One is for the colours."""
    return 1 + _MOST_ON_THE_WAY * _shares_on_the_way(stars) + _MOST_AT_LAST


class Solution(NamedTuple):
    """What a fit of similar stars can start from."""

    disc: Disc
    vector: np.ndarray
    ripples: Ripples
    stars: int

    def as_plain(self) -> dict[str, Any]:
        plain = {"knots": list(self.disc.knots), "rim": self.disc.rim, "vector": self.vector.tolist()}
        return plain | {"ripples": [part.tolist() for part in self.ripples], "stars": self.stars}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Solution":
        disc = Disc(RadialKnots(*plain["knots"]), plain["rim"])
        return cls(disc, np.array(plain["vector"]), Ripples(*map(np.array, plain["ripples"])), plain["stars"])


def smooth_prior(setting: Setting) -> Prior:
    return Prior(setting.usual()[: setting.smooth_size], setting.penalty, setting.strides()[: setting.smooth_size])


def _narrowed(setting: Setting, point: Pass) -> Setting:
    if not isinstance(setting.light, DistanceLight):
        return setting
    # Always from the widest prior, since more stars may show a limit that fewer did not.
    setting = replace(setting, light=(light := replace(setting.light, freedom=1.0)))
    smooth, own = slice(setting.smooth_size), setting.slices.light
    slope = point.gradient[smooth] - setting.penalty @ (point.vector - setting.usual())[smooth]
    right = np.column_stack([slope, np.eye(len(slope))[:, own]])
    solved = cho_solve(cho_factor(point.information[smooth, smooth] + setting.penalty), right)[own]
    return replace(setting, light=light.narrowed(point.vector[own] + solved[:, 0], solved[:, 1:]))


def _rarities(setting: Setting, squares: np.ndarray) -> np.ndarray:
    """Those that sample about _INFORMING stars, given each parameter's sum of squared scores."""
    # A parameter that the stars cannot place within a third of its stride is left to its prior.
    rarities = 1 / (squares + 10 * setting.strides() ** -2)
    return rarities * _INFORMING / (rarities @ squares)


@dataclass(frozen=True)
class Fitting:
    draw: Draw
    #: Whether the model `lopsided` is wanted, and the fit whose ripples' prior is to be kept.
    lopsided: bool
    like: Solution | None
    request: Request | None = None
    climb: Climb | None = None
    #: Of the present share: each parameter's sum of squared scores, and the passes so far.
    squares: np.ndarray = field(default_factory=lambda: np.empty(0))
    passes: int = 0
    #: The plain fit, once there is no request; see `rings.describe_fit`.
    result: dict[str, Any] | None = None

    def _likelihood(self, setting: Setting, vector: np.ndarray, most: int | None, mapper: Mapper) -> Likelihood:
        """Of the draw's first stars, for parameters near `vector`."""
        stars, threshold = self.draw.first(most)
        setting = setting.near(vector, self.draw.selection.radius, stars.count)
        return Likelihood(replace(setting, stars=self.draw.usable * min(threshold, 1)), stars, threshold, mapper)

    def _request(self, setting: Setting, vector: np.ndarray, **rest: Any) -> Request:
        return Request(self.draw.selection, self.draw.kinds, setting, vector, **rest)

    def _goal(self, setting: Setting, vector: np.ndarray, errors: float, gain: float, excess: Any = (1, 1)) -> Goal:
        """The errors are those that will be quoted: widened by the excess of noise, and by what no spline follows."""
        disc, radius = setting.disc, self.draw.selection.radius
        watched = disc.picking(radius)[:, _WATCHED].reshape(-1, disc.size)
        widening = np.tile([max(excess) if each in _RATES else excess[0] for each in _WATCHED], len(radius))
        unfollowed = disc.unfollowed(vector, radius).diagonal(axis1=1, axis2=2)[:, _WATCHED].ravel()
        return Goal(watched, errors * widening**0.5, gain * excess[0], errors * unfollowed**0.5)

    def _smooth(self, likelihood: Likelihood, vector: np.ndarray, goal: tuple[float, float]) -> Climb:
        prior, target = smooth_prior(likelihood.setting), self._goal(likelihood.setting, vector, *goal)
        return climb_to(likelihood, likelihood(vector, True), prior, target)

    def _ripples(self, setting: Setting, point: Pass, information: np.ndarray) -> Ripples:
        if self.like:
            # More stars under a narrower prior answer to a ripple as the fewer did.
            return Ripples(self.like.ripples.covariance * self.like.stars / self.draw.usable, np.ones(2))
        return Ripples.learnt(setting, point, information)

    def _refined(self, setting: Setting, vector: np.ndarray) -> tuple[Setting, np.ndarray]:
        """With the closer knots that many stars need. A disc that is too steep for the finest sums keeps its own, as
        more freedom would only go to fitting their faults."""
        draw, coarse = self.draw, setting.disc
        disc = choose_disc(draw.first()[0], draw.selection, draw.fitted)
        if (
            self.like
            or disc == coarse
            or setting.near(vector, draw.selection.radius, draw.fitted).nodes.fineness == FINEST
        ):
            return setting, vector
        return replace(setting, disc=disc), np.append(disc.copied(coarse, vector), vector[coarse.size :])

    def _settled(self, setting: Setting, vector: np.ndarray, mapper: Mapper) -> "Fitting":
        """Once the dust is known."""
        selection, usable = self.draw.selection, self.draw.usable
        smooth = self._smooth(self._likelihood(setting, vector, _MANY, mapper), vector, _ROUGH)
        setting, vector = self._refined(setting, smooth.next_vector)
        vector = np.pad(vector, (0, setting.slices.ripples.stop - setting.smooth_size))
        if self.draw.leaves_stars_to_fit:
            share, few = _GROWTH ** -float(_shares_on_the_way(usable)), self._likelihood(setting, vector, _MANY, mapper)
            squares = few.sampled(vector, 0 * vector)[1] * share * usable / few.stars.count
            return self._widened(setting.near(vector, selection.radius, usable), vector, share, squares)
        likelihood = self._likelihood(setting, vector, None, mapper)
        point = likelihood(vector, True)
        setting = _narrowed(likelihood.setting, point)
        ripples = self._ripples(setting, point, point.information)
        goal = self._goal(setting, vector, *_FINE, ripples.excess)
        climb = climb_to(likelihood, point, ripples.prior(setting), goal, smooth.damping)
        point = likelihood(climb.next_vector, True)
        ripples = self._ripples(setting, point, point.information)
        tally = Tally.of(likelihood.stars, likelihood.each, selection)
        return self._finished(setting, point, point.information, ripples, tally, climb.arrived)

    def _widened(self, setting: Setting, vector: np.ndarray, share: float, squares: np.ndarray) -> "Fitting":
        """With the first request to a share, whose squared scores will sum to about `squares`."""
        setting = replace(setting, stars=share * self.draw.usable)
        request = self._request(setting, vector, share=share, rarities=_rarities(setting, squares))
        return replace(self, request=request, passes=0)

    def _climbed(self, setting: Setting, point: Pass) -> tuple[Climb, Ripples]:
        """With what a pass found, and under the ripples' prior that has been learnt there."""
        climb = self.climb.after(point) if self.climb and self.passes else None
        here, information = (climb.here, climb.information) if climb else (Pass(*point[:3]), point.information)
        ripples = self._ripples(setting, here, information)
        prior, goal = ripples.prior(setting), self._goal(setting, here.vector, *_FINAL, ripples.excess)
        if climb:
            return replace(climb, prior=prior, goal=goal), ripples
        climb = Climb(here, information, prior, goal, _DAMPING)
        return climb.taught(self.climb, _GROWTH) if self.climb else climb, ripples

    def _stepped(self, request: Request, answer: Answer) -> "Fitting":
        point, passes = answer.at(request.vector), self.passes + 1
        setting = request.setting if self.passes else _narrowed(request.setting, point)
        climb, ripples = self._climbed(setting, point)
        squares = self.squares if request.rarities is None else answer.squares
        fitting, left = replace(self, climb=climb, squares=squares, passes=passes), climb.promise / len(squares)
        if request.share < 1:
            if left < _NEAR_PEAK or passes >= _MOST_ON_THE_WAY:
                return fitting._widened(setting, climb.next_vector, request.share * _GROWTH, squares * _GROWTH)
        elif (arrived := passes > 1 and climb.is_near) or passes >= _MOST_AT_LAST:
            return fitting._finished(setting, climb.here, climb.information, ripples, answer.tally, arrived)
        rarities = _rarities(setting, squares) if left > _FAR else None
        return replace(fitting, request=request._replace(setting=setting, vector=climb.next_vector, rarities=rarities))

    def _finished(
        self, setting: Setting, point: Pass, information: np.ndarray, ripples: Ripples, tally: Tally, converged: bool
    ) -> "Fitting":
        posteriors = {"rings": Posterior(setting, point, information, ripples, False)}
        if self.lopsided:
            apart = Ripples.learnt(setting, point, information, lopsided=True)
            posteriors["lopsided"] = Posterior(setting, point, information, apart, True)
        result, vector = describe_fit(posteriors, self.draw, tally, converged), posteriors["rings"].vector
        result["solution"] = Solution(setting.disc, vector[: setting.disc.size], ripples, self.draw.usable).as_plain()
        return replace(self, request=None, climb=None, result=result)

    @one_blas_thread()
    def advance(self, answer: Answer, mapper: Mapper = map) -> "Fitting":
        assert self.request
        if not (colours := self.request.colours):
            return self._stepped(self.request, answer)
        setting = replace(self.request.setting, dust=colours.learn(answer.colours))
        return self._settled(setting, self.request.vector, mapper)


@one_blas_thread()
def begin(
    draw: Draw, dust: Dust | None, lopsided: bool = True, mapper: Mapper = map, like: Solution | None = None
) -> Fitting:
    """Without `dust`, it is learnt from the colours if there are any, and is otherwise the built-in pattern."""
    fitting, selection, stars = Fitting(draw, lopsided, like), draw.selection, draw.first()[0]
    radius = np.linalg.norm(stars.position(stars.rough_distance, selection.sun), axis=0)
    counts = np.histogram(radius, selection.radius_bins)[0]
    if (fault := motion_fault(stars, selection.sun)) or counts.max() < LEAST_STARS / 2:
        return replace(fitting, result=no_fit(draw, counts.tolist(), fault))

    colours = Colours.of(stars) if not dust and np.isfinite(stars.colour).mean() > _COLOURED else None
    dust = colours.learn(colours.sums(stars, stars.rough_distance)) if colours else dust or builtin_pattern()
    disc = like.disc if like else choose_disc(stars, selection)
    setting = Setting.of(disc, draw.first(_MANY)[0], draw.outermost(), dust, selection.sun)
    vector = setting.start(like.vector if like else first_guess(disc, draw.first(_FEW)[0], selection.sun))
    if colours or stars.count > _FEW:
        vector = fitting._smooth(fitting._likelihood(setting, vector, _FEW, mapper), vector, _ROUGH).next_vector
    if not colours:
        return fitting._settled(setting, vector, mapper)
    # The colours are placed again, at the distances that the rough fit gives their stars.
    fitting = replace(fitting, request=fitting._request(setting, vector, colours=colours))
    if draw.leaves_stars_to_fit:
        return fitting
    assert fitting.request
    return fitting.advance(fitting.request.answer_for(fitting._likelihood(setting, vector, None, mapper)), mapper)
