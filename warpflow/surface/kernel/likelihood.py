"""The likelihood of some stars in memory, with its gradient and its information matrix.

The information is estimated as the sum of the outer products of the stars' scores (Berndt, Hall, Hall & Hausman 1974,
Annals of Economic and Social Measurement 3, 653). That needs no second derivatives, and is never indefinite.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from warpflow.compiled.lanes import where
from warpflow.compiled.options import kernel
from warpflow.gaia.sun import sun_position
from warpflow.surface.kernel import scores as compiled
from warpflow.surface.kernel.batches import Block, make_blocks
from warpflow.surface.kernel.integrals import log_normal_cdf
from warpflow.surface.kernel.layout import ROW, WIDTH, Parameters, Scratch, add, aligned_zeros, put, row
from warpflow.surface.model import sightline
from warpflow.surface.model.distributions import height_profile
from warpflow.surface.model.model import Model
from warpflow.surface.model.ripples import N_WAVES
from warpflow.surface.model.selection import MODULUS_KNOTS, ParallaxSelection
from warpflow.surface.model.stars import Stars, hashed_uniform

#: A function like `map`, which may work in parallel.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
#: The mapper gets groups of about this many stars, which take some milliseconds each.
_GROUP_STARS = 6_000
#: A parameter is left out of a block's information if its squared scores, in step scales, sum to less than this.
_UNTOUCHED = 1e-4
_NO_SCORES, _NO_WEIGHTS = np.empty((0, 0, WIDTH), np.float32), np.empty(0, np.float32)
_ONES = np.ones(WIDTH, np.float32)
#: Some stars' ln L, its gradient, and the sums of their scores' squares or products.
_Sums = tuple[float, np.ndarray, np.ndarray]


class Evaluation(NamedTuple):
    """ln L and its gradient at one parameter vector. No prior is included."""

    vector: np.ndarray
    value: float
    gradient: np.ndarray
    #: This is empty unless it was asked for.
    information: np.ndarray = np.empty(0)

    def without_information(self) -> "Evaluation":
        return self._replace(information=np.empty(0))


class PerStar(NamedTuple):
    """What the last evaluation found of each star."""

    #: In kpc: the distance at the posterior's mean depth.
    distance: np.ndarray
    #: The probability that the star is an outlier, or is wrongly measured.
    outlier_probability: np.ndarray
    #: The sum of its squared scores, each times its parameter's sampling weight. Only `sampled` finds it.
    leverage: np.ndarray
    #: The stars that the model puts on its sight line, for each unit of solid angle and up to a factor.
    denominator: np.ndarray


class Likelihood:
    """The likelihood of stars that entered a subsample with this `threshold`, which is infinite for a whole sample."""

    def __init__(self, model: Model, stars: Stars, threshold: float = np.inf, mapper: Mapper = map) -> None:
        self.model, self.stars, self._mapper = model, stars, mapper
        self._acceptance = model.tracer.selection.acceptance(model.tracer.cuts, threshold, model.quadrature.nodes)
        blocks = make_blocks(stars, model)
        group = np.cumsum([len(block.rows) for block in blocks]) // _GROUP_STARS
        self._groups = [[blocks[at] for at in np.flatnonzero(group == each)] for each in np.unique(group)] or [[]]
        self.per_star = PerStar(*np.empty((len(PerStar._fields), stars.count), np.float32))

    @property
    def log_blunders(self) -> float:
        """What must be added to ln L before it is compared with that of stars whose distances or errors differ."""
        batches = (block.batches for group in self._groups for block in group)
        return sum(np.sum(each[:, ROW.present] * np.log(each[:, ROW.blunder]), dtype=float) for each in batches)

    def _nodes(self) -> np.ndarray:
        """Return the denominator's nodes, as (node, `layout.NODE`)."""
        selection, nodes = self.model.tracer.selection, self.model.quadrature.nodes
        distance = nodes.distances
        blur = nodes.edge_blur(distance)
        place, variance = np.log(distance), blur**2
        first, past = np.divmod((nodes.depths - sightline.LEAST_DEPTH) / sightline.DUST_STEP, 1)
        log_volume = np.log(distance**2 * (distance + sightline.OFFSET) * nodes.step_at(distance))
        if isinstance(selection, ParallaxSelection):
            place, variance = -1 / distance, selection.far_error**2 + (blur / distance) ** 2
            # The selection's table already has the cut on the parallax. So the kernel needs the chance of passing the
            # cuts on the place given that one, which is the chance of passing both over that of passing it alone.
            log_volume -= log_normal_cdf((1 / distance - self.model.tracer.least_far_parallax) / np.sqrt(variance))
        depth_weights = 0.5 * (1 - past) ** 2, 0.5 + past * (1 - past), 0.5 * past**2
        modulus = sightline.distance_modulus(distance)
        return np.column_stack([distance, modulus, log_volume, place, variance, first, past, *depth_weights])

    def _parameters(self, vector: np.ndarray) -> tuple[Parameters, np.ndarray]:
        """Return what the kernel takes, and the Jacobian that turns its scores for the selection into the vector's."""
        model, disc, selection = self.model, self.model.disc, self.model.tracer.selection
        splines = selection.splines(vector[model.slices.selection])
        table, scalars = selection.table(splines, self._acceptance), disc.scalars(vector)
        by_extinction, by_height = model.tracer.factors.split(vector[model.slices.factors])
        single = partial(np.ascontiguousarray, dtype=np.float32)
        sun_x, _, sun_z = sun_position(model.sun)[:, 0].tolist()
        parameters = Parameters(
            sun_x=sun_x,
            sun_z=sun_z,
            knots=disc.knots,
            table=single(disc.table(vector)),
            ripples=single(model.ripples(vector) if len(vector) > model.smooth_size else np.empty((2, 0, N_WAVES))),
            slopes=single(model.quadrature.slopes),
            profile=height_profile(scalars),
            dust_scale=float(scalars.dust_scale),
            dust_saturation=float(scalars.dust_saturation),
            brightness_knots=selection.knots,
            brightness=single(splines.brightness),
            completeness_knots=selection.magnitude_knots,
            completeness=single(splines.completeness),
            selection=single(table.log_probability),
            selection_derivatives=single(table.derivatives),
            by_extinction=single(by_extinction),
            by_height=single(by_height),
            nodes=single(self._nodes()),
            substeps=model.quadrature.nodes.substeps,
        )
        return parameters, splines.jacobian

    def _indices(self, cell: int, size: int) -> np.ndarray:
        """Return where in a vector each of a cell's scores belongs. A cell touches only three knots of longitude."""
        every, knots = self.model.slices.sightlines, sightline.DEPTH_KNOTS.size
        return np.r_[: every.start, every.start + cell * knots : every.start + (cell + 3) * knots, every.stop : size]

    def _run(
        self, block: Block, vector: np.ndarray, parameters: Parameters, *arrays: Any, parts: np.ndarray = _NO_SCORES
    ) -> float:
        """Run the kernel on a block, note what it finds of each star, and return ln L."""
        cell = self.model.sightlines(vector)[block.cell : block.cell + 3].astype(np.float32)
        output = np.zeros((len(compiled.OUTPUT), len(block.batches) * WIDTH), np.float32)
        compiled.add_batches(block.batches, block.steps, parameters, cell, *arrays, output, parts)
        found = compiled.Output(*output[:, : len(block.rows)])
        self.per_star.distance[block.rows] = np.exp(found.depth) - sightline.OFFSET
        self.per_star.outlier_probability[block.rows] = found.outlier_probability
        self.per_star.leverage[block.rows] = found.leverage
        self.per_star.denominator[block.rows] = found.denominator
        return float(found.log_likelihood.sum(dtype=np.float64))

    def _with_squares(
        self, vector: np.ndarray, parameters: Parameters, sampling_weights: np.ndarray, blocks: list[Block]
    ) -> _Sums:
        """Return ln L, its gradient and, if there are sampling weights, the sums of the squared scores."""
        size, value, sums = self.model.tracer.selection.size, 0.0, np.zeros((2, len(vector)))
        scratch, by_table = Scratch.new(size), aligned_zeros(len(parameters.nodes), MODULUS_KNOTS.size, WIDTH)
        for block in blocks:
            indices = self._indices(block.cell, len(vector))
            scores = aligned_zeros(3, len(indices), WIDTH)
            weights = sampling_weights[indices] if len(sampling_weights) else sampling_weights
            value += self._run(block, vector, parameters, scratch, scores, by_table, weights)
            sums[:, indices] += scores[::2] @ _ONES
        by_splines = (by_table @ _ONES).ravel() @ parameters.selection_derivatives.reshape(-1, size)
        sums[0, self.model.slices.selection] += by_splines
        return value, sums[0], sums[1]

    def _with_products(
        self, vector: np.ndarray, parameters: Parameters, roots: np.ndarray, blocks: list[Block]
    ) -> _Sums:
        """Return ln L, its gradient and the information, in which each star weighs the square of its root."""
        scratch, value, gradient = Scratch.new(self.model.tracer.selection.size), 0.0, np.zeros(len(vector))
        information, step_scales = np.zeros((len(vector),) * 2, np.float32), self.model.step_scales()
        for block in blocks:
            indices = self._indices(block.cell, len(vector))
            scores = aligned_zeros(len(block.batches), len(indices), WIDTH)
            value += self._run(block, vector, parameters, scratch, scores, _NO_SCORES, _NO_WEIGHTS)
            own_roots = np.zeros((len(scores), WIDTH), np.float32)
            own_roots.ravel()[: len(block.rows)] = roots[block.rows]
            sums, squares = _weigh(scores, own_roots)
            gradient[indices] += sums.sum(axis=1, dtype=np.float64)
            used = np.flatnonzero(squares.sum(axis=1) * step_scales[indices] ** 2 > _UNTOUCHED)
            chosen = scores.transpose(1, 0, 2)[used].reshape(len(used), own_roots.size)
            _add_products(information, indices[used], chosen @ chosen.T)
        return value, gradient, information

    def _total(self, work: Callable[[list[Block]], _Sums], jacobian: np.ndarray) -> _Sums:
        """Add up what `work` gives for each group, in a fixed order."""
        parts = iter(self._mapper(work, self._groups))
        value, gradient, rest = next(parts)
        rest = rest.astype(float, copy=False)
        for part in parts:
            value, gradient = value + part[0], gradient + part[1]
            rest += part[2]
        gradient[self.model.slices.selection] = gradient[self.model.slices.selection] @ jacobian
        return value, gradient, rest

    def _information(self, products: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        selection = self.model.slices.selection
        products[selection] = jacobian.T @ products[selection]
        products[:, selection] = products[:, selection] @ jacobian
        # The diagonal gains more than summing in float32 can have taken from any direction, so the matrix stays
        # positive.
        products[np.diag_indices(len(products))] *= 1 + 3e-5
        return products

    def __call__(self, vector: np.ndarray, with_information: bool = False) -> Evaluation:
        parameters, jacobian = self._parameters(vector)
        if not with_information:
            value, gradient, _ = self._total(partial(self._with_squares, vector, parameters, _NO_WEIGHTS), jacobian)
            return Evaluation(vector, value, gradient)
        work = partial(self._with_products, vector, parameters, np.ones(self.stars.count))
        value, gradient, products = self._total(work, jacobian)
        return Evaluation(vector, value, gradient, self._information(products, jacobian))

    def distance_posterior(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances at which each star's numerator is summed, and their weights, both as (star, step)."""
        parameters, blocks = self._parameters(vector)[0], [block for group in self._groups for block in group]
        steps = max((int(block.steps.max()) for block in blocks), default=1)
        scratch = Scratch.new(self.model.tracer.selection.size)
        depths, weights = np.empty((2, self.stars.count, steps), np.float32)
        for block in blocks:
            parts = aligned_zeros(len(block.batches), steps, WIDTH)
            self._run(block, vector, parameters, scratch, _NO_SCORES, _NO_SCORES, _NO_WEIGHTS, parts=parts)
            first, step = (block.batches[:, at].reshape(-1, 1)[: len(block.rows)] for at in (ROW.first_depth, ROW.step))
            depths[block.rows] = first + step * np.arange(steps)
            weights[block.rows] = parts.swapaxes(1, 2).reshape(-1, steps)[: len(block.rows)]
        # A star with fewer steps than others has no weight in the rest.
        return np.exp(np.minimum(depths, math.log(sightline.FARTHEST + sightline.OFFSET))) - np.float32(
            sightline.OFFSET
        ), weights

    def mean_distances(self, vector: np.ndarray) -> np.ndarray:
        """Return `PerStar.distance` from the numerators alone, or a rough distance where the model allows none."""
        parameters, scratch = self._parameters(vector)[0], Scratch.new(self.model.tracer.selection.size)
        for block in (block for group in self._groups for block in group):
            parts = aligned_zeros(len(block.batches), int(block.steps.max()), WIDTH)
            self._run(block, vector, parameters, scratch, _NO_SCORES, _NO_SCORES, _NO_WEIGHTS, parts=parts)
        return np.where(self.per_star.distance > 0, self.per_star.distance, self.stars.rough_distance)

    def sampled(self, vector: np.ndarray, sampling_weights: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """Return an evaluation whose information is from far fewer stars, and each parameter's sum of squared scores.

        A star is sampled with a probability equal to its leverage, and is weighed by the inverse of that (Horvitz &
        Thompson 1952, JASA 47, 663). So a parameter that only a few stars inform gets all of them.
        """
        parameters, jacobian = self._parameters(vector)
        work = partial(self._with_squares, vector, parameters, sampling_weights.astype(np.float32))
        value, gradient, squares = self._total(work, jacobian)
        taken = np.flatnonzero(hashed_uniform(self.stars.b, self.stars.l) < self.per_star.leverage)
        roots = np.ones(self.stars.count)
        roots[taken] = np.minimum(self.per_star.leverage[taken], 1) ** -0.5
        blocks = [block._replace(rows=taken[block.rows]) for block in make_blocks(self.stars.take(taken), self.model)]
        products = self._with_products(vector, parameters, roots, blocks)[2]
        return Evaluation(vector, value, gradient, self._information(products, jacobian)), squares


@kernel
def _weigh(scores: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Multiply the scores by their stars' `roots`. Return their sums before, and the sums of their squares after."""
    sums = np.zeros((2, scores.shape[1], WIDTH), np.float32)
    for batch in range(len(scores)):
        own, root = scores[batch], row(roots, batch)
        for at in range(len(own)):
            # The products of smaller scores would be subnormal, which is slow.
            weighed = where(abs(row(own, at)) > 1e-12, row(own, at) * root, 0.0)
            add(sums, at, row(own, at))
            add(sums, len(own) + at, weighed * weighed)
            put(own, at, weighed)
    return sums


@kernel
def _add_products(information: np.ndarray, indices: np.ndarray, products: np.ndarray) -> None:
    for line in range(len(indices)):
        into = information[indices[line]]
        for column in range(len(indices)):
            into[np.uintp(indices[column])] += products[line, column]
