"""The likelihood of some stars. A pass maps over groups of them, and each returns small sums."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from warpflow.compiled.lanes import where
from warpflow.compiled.options import kernel as compiled
from warpflow.gaia.sun import sun_position
from warpflow.surface import kernel, sight
from warpflow.surface.batches import Block, make_blocks
from warpflow.surface.draws import lots
from warpflow.surface.light import MODULUS_KNOTS, ParallaxLight
from warpflow.surface.model import WAVES, height_profile
from warpflow.surface.setting import Setting
from warpflow.surface.stars import Stars
from warpflow.surface.terms import WIDTH, add, aligned_zeros, put, row

#: Like `map`. It may work in parallel.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
#: A group is about this many stars, which take some milliseconds.
_GROUP = 6_000
#: A parameter is left out of a block's products if its squared scores, in strides, sum to less than this.
_UNTOUCHED = 1e-4
_NO_SCORES, _NO_RARITIES = np.empty((0, 0, WIDTH), np.float32), np.empty(0, np.float32)
_ONES = np.ones(WIDTH, np.float32)
#: Of some stars: ln L, its gradient, and sums of the scores' squares or products.
_Sums = tuple[float, np.ndarray, np.ndarray]


class Pass(NamedTuple):
    """What a pass finds. No prior is in it."""

    vector: np.ndarray
    value: float
    gradient: np.ndarray
    #: The sum of the products of the stars' scores, or empty if that was not asked for.
    information: np.ndarray = np.empty(0)


class Each(NamedTuple):
    """What a pass finds of each star."""

    distance: np.ndarray
    #: The chance that it is a stray, or wrongly measured.
    stray: np.ndarray
    #: The sum of its squared scores, each times its parameter's rarity. It is found only if those are given.
    leverage: np.ndarray


class Likelihood:
    """Of stars that were drawn with a `threshold`; see `draws.py`."""

    def __init__(self, setting: Setting, stars: Stars, threshold: float = np.inf, mapper: Mapper = map) -> None:
        self.setting, self.stars, self._mapper = setting, stars, mapper
        self._passing, blocks = setting.light.passing(threshold, setting.nodes), make_blocks(stars, setting)
        group = np.cumsum([len(block.rows) for block in blocks]) // _GROUP
        self._groups = [[blocks[at] for at in np.flatnonzero(group == each)] for each in np.unique(group)] or [[]]
        self.each = Each(*np.empty((3, stars.count), np.float32))

    def _nodes(self) -> np.ndarray:
        """As (node, `kernel.Node`)."""
        light, nodes = self.setting.light, self.setting.nodes
        distance, blur = nodes.distances, nodes.edge_blurs
        place, variance = np.log(distance), blur**2
        if isinstance(light, ParallaxLight):
            # The cuts that depend on the sight line are blurred by the error of the faint stars, which reach them.
            place, variance = -1 / distance, np.quantile(light.errors, 0.9) ** 2 + (blur / distance) ** 2
        past = (nodes.depths - sight.SHALLOWEST) / sight.DUST_STEP % 1
        volume = np.log(distance**2 * (distance + sight.OFFSET) * nodes.step)
        along = 0.5 * (1 - past) ** 2, 0.5 + past * (1 - past), 0.5 * past**2
        return np.column_stack([distance, sight.modulus(distance), volume, place, variance, past, *along])

    def _point(self, vector: np.ndarray) -> tuple[kernel.Point, np.ndarray]:
        """With the `Tables.slopes` that turn the kernel's scores of the light into those of its parameters."""
        setting, disc, light = self.setting, self.setting.disc, self.setting.light
        tables = light.tables(vector[setting.slices.light], self._passing)
        single, shared = partial(np.ascontiguousarray, dtype=np.float32), disc.shared(vector)
        ripples = setting.ripples(vector) if len(vector) > setting.smooth_size else np.empty((2, 0, WAVES))
        sun_x, _, sun_z = sun_position(setting.sun)[:, 0].tolist()
        return kernel.Point(
            sun_x, sun_z, disc.knots, single(disc.table(vector)), single(ripples), single(setting.slopes),
            height_profile(shared), float(shared.dust_scale), light.knots, single(tables.upper), light.magnitude_knots,
            single(tables.completeness), single(tables.lower), single(tables.lower_slopes), single(self._nodes()),
            setting.nodes.fineness,
        ), tables.slopes  # fmt: skip

    def _places(self, cell: int, size: int) -> np.ndarray:
        """Where in a vector each of a cell's scores belongs."""
        cells, knots = self.setting.slices.cells, sight.CELL_KNOTS.size
        return np.r_[: cells.start, cells.start + cell * knots : cells.start + (cell + 3) * knots, cells.stop : size]

    def _score(self, block: Block, vector: np.ndarray, point: kernel.Point, *outputs: Any) -> float:
        """Run the kernel, note what it finds of each star, and return ln L."""
        cell = vector[self.setting.slices.cells].reshape(-1, sight.CELL_KNOTS.size)[block.cell :][:3].astype(np.float32)
        each = np.zeros((4, len(block.batches) * WIDTH), np.float32)
        kernel.add_batches(block.batches, block.steps, point, cell, *outputs, each)
        value, depth, self.each.stray[block.rows], self.each.leverage[block.rows] = each[:, : len(block.rows)]
        self.each.distance[block.rows] = np.exp(depth) - sight.OFFSET
        return float(value.sum(dtype=np.float64))

    def _summed(self, vector: np.ndarray, point: kernel.Point, rarities: np.ndarray, blocks: list[Block]) -> _Sums:
        """The last is the sum of the squared scores, given `rarities`."""
        light, value, sums = self.setting.light, 0.0, np.zeros((2, len(vector)))
        scratch, by_lower = kernel.Scratch.new(light.size), aligned_zeros(len(point.nodes), MODULUS_KNOTS.size, WIDTH)
        for block in blocks:
            places = self._places(block.cell, len(vector))
            scores, own = aligned_zeros(3, len(places), WIDTH), rarities[places] if len(rarities) else rarities
            value += self._score(block, vector, point, scratch, scores, by_lower, own)
            sums[:, places] += scores[::2] @ _ONES
        sums[0, self.setting.slices.light] += (by_lower @ _ONES).ravel() @ point.lower_slopes.reshape(-1, light.size)
        return value, sums[0], sums[1]

    def _detailed(self, vector: np.ndarray, point: kernel.Point, roots: np.ndarray, blocks: list[Block]) -> _Sums:
        """The last is the information, in which each star weighs the square of its root."""
        scratch, value, gradient = kernel.Scratch.new(self.setting.light.size), 0.0, np.zeros(len(vector))
        information, strides = np.zeros((len(vector),) * 2, np.float32), self.setting.strides()
        for block in blocks:
            places = self._places(block.cell, len(vector))
            scores = aligned_zeros(len(block.batches), len(places), WIDTH)
            value += self._score(block, vector, point, scratch, scores, _NO_SCORES, _NO_RARITIES)
            own = np.zeros((len(scores), WIDTH), np.float32)
            own.ravel()[: len(block.rows)] = roots[block.rows]
            sums, squares = _weigh(scores, own)
            gradient[places] += sums.sum(axis=1, dtype=np.float64)
            used = np.flatnonzero(squares.sum(axis=1) * strides[places] ** 2 > _UNTOUCHED)
            chosen = scores.transpose(1, 0, 2)[used].reshape(len(used), own.size)
            _add_products(information, places[used], chosen @ chosen.T)
        return value, gradient, information

    def _total(self, work: Callable[[list[Block]], _Sums], slopes: np.ndarray) -> _Sums:
        parts = iter(self._mapper(work, self._groups))
        value, gradient, rest = next(parts)
        rest = rest.astype(float, copy=False)
        for part in parts:
            value, gradient = value + part[0], gradient + part[1]
            rest += part[2]
        gradient[self.setting.slices.light] = gradient[self.setting.slices.light] @ slopes
        return value, gradient, rest

    def _finished(self, products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        light = self.setting.slices.light
        products[light] = slopes.T @ products[light]
        products[:, light] = products[:, light] @ slopes
        # More is added to the diagonal than summing in float32 can have taken from any direction.
        products[np.diag_indices(len(products))] *= 1 + 3e-5
        return products

    def __call__(self, vector: np.ndarray, detailed: bool = False) -> Pass:
        """A detailed pass finds the information too."""
        point, slopes = self._point(vector)
        if not detailed:
            return Pass(vector, *self._total(partial(self._summed, vector, point, _NO_RARITIES), slopes)[:2])
        value, gradient, products = self._total(
            partial(self._detailed, vector, point, np.ones(self.stars.count)), slopes
        )
        return Pass(vector, value, gradient, self._finished(products, slopes))

    def sampled(self, vector: np.ndarray, rarities: np.ndarray) -> tuple[Pass, np.ndarray]:
        """A pass whose information is from far fewer stars, and the sum of each parameter's squared scores.

        A star's leverage is its chance of being taken, and it then stands for those that were not. So a parameter
        that few stars inform has them all, which a draw made beforehand could not promise.
        """
        point, slopes = self._point(vector)
        value, gradient, squares = self._total(
            partial(self._summed, vector, point, rarities.astype(np.float32)), slopes
        )
        taken = np.flatnonzero(lots(self.stars.b, self.stars.l) < self.each.leverage)
        roots = np.ones(self.stars.count)
        roots[taken] = np.minimum(self.each.leverage[taken], 1) ** -0.5
        blocks = [block._replace(rows=taken[block.rows]) for block in make_blocks(self.stars.take(taken), self.setting)]
        products = self._detailed(vector, point, roots, blocks)[2]
        return Pass(vector, value, gradient, self._finished(products, slopes)), squares

    def distances(self, vector: np.ndarray) -> np.ndarray:
        """Where the stars most likely are. That needs only the upper sums."""
        point = self._point(vector)[0]

        def place(blocks: list[Block]) -> None:
            scratch = kernel.Scratch.new(self.setting.light.size)
            for block in blocks:
                self._score(block, vector, point, scratch, _NO_SCORES, _NO_SCORES, _NO_RARITIES)

        list(self._mapper(place, self._groups))
        return self.each.distance


@compiled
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


@compiled
def _add_products(information: np.ndarray, places: np.ndarray, products: np.ndarray) -> None:
    for line in range(len(places)):
        into = information[places[line]]
        for column in range(len(places)):
            into[np.uintp(places[column])] += products[line, column]
