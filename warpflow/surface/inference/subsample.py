"""A bounded subsample of a sample's stars that favours the far ones. No order or chunking of the stars changes it.

A star enters with the probability min(1, threshold x importance). That depends only on its measured distance, so the
likelihood allows for it as it does for any other cut.
"""

import math
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from warpflow.columns import Columns
from warpflow.poles.subsample import keys_of
from warpflow.surface.model.criteria import KINDS, Criteria, importance, usable_stars
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.magnitude_offset import PIXELS, pixels_of
from warpflow.surface.model.stars import Stars, hashed_uniform

#: The stars in a subsample, unless `most_stars` is set. They take some 10 MB.
SIZE = 150_000
#: If there are fewer precise parallaxes than this, and more poor ones, the poor ones are used too.
_ENOUGH = 1000
#: Two choices of the kinds of star, where there are enough parallaxes.
PRECISE, PRECISE_AND_FAIR = KINDS[1:2], KINDS[1:3]


def entry_thresholds(rows: np.ndarray) -> np.ndarray:
    """Return the threshold at which each star enters a subsample."""
    return hashed_uniform(*rows[: Stars._fields.index("log_error")]) / importance(Stars(*rows).inverse_distance)


class _OfKind(NamedTuple):
    """A subsample's stars of one kind, as float32 (variable, star), in the order in which they enter."""

    rows: np.ndarray
    thresholds: np.ndarray
    #: It holds every star that enters under this threshold.
    complete_to: float = math.inf


def _merged(criteria: Criteria, parts: list[_OfKind]) -> _OfKind:
    rows, thresholds, limits = (np.hstack(each) for each in zip(*parts, strict=True))
    most, complete_to = criteria.most_stars or SIZE, float(limits.min())
    if len(thresholds) > most:
        complete_to = min(complete_to, float(np.partition(thresholds, most)[most]))
    kept = np.flatnonzero(thresholds < complete_to)
    order = kept[np.argsort(thresholds[kept])]
    if (np.diff(thresholds[order]) == 0).any():
        order = kept[np.lexsort((keys_of(rows.take(kept, 1)), thresholds[kept]))]
    return _OfKind(rows.take(order, 1), thresholds[order], complete_to)


class Subsample(NamedTuple):
    """A subsample of each kind of star, with what must be known of the whole sample."""

    parts: dict[str, _OfKind]
    #: The number of the whole sample's stars under each key of `criteria.LEFT_OUT`.
    counts: Counter[str]
    criteria: Criteria
    #: The faintest magnitude of any star, fitted or not, in each pixel of the sky.
    faintest: np.ndarray
    #: The kinds that were chosen before any cuts were found, which the cuts then must not change.
    chosen: tuple[str, ...] = ()

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of star that are fitted."""
        if self.chosen:
            return self.chosen
        distances, precise, fair, poor = (self.counts[kind] for kind in KINDS)
        if max(distances, precise) < min(_ENOUGH, fair + poor):
            return KINDS[1:]
        if distances >= precise:
            return KINDS[:1]
        # In a small sample, noise outweighs the model's faults, and the outer rings need the fainter stars. Those must
        # be the fewer, or they would bias a steep warp. A limit that the user has changed is kept to.
        is_default = self.criteria.max_parallax_error == Criteria.max_parallax_error
        return PRECISE_AND_FAIR if is_default and 0 < fair < precise and precise + fair <= SIZE else PRECISE

    @property
    def usable(self) -> int:
        """The number of the whole sample's stars that could be fitted."""
        return sum(self.counts[kind] for kind in self.kinds)

    @property
    def fitted(self) -> int:
        """The number that will be."""
        return min(self.usable, self.criteria.most_stars or self.usable)

    @property
    def equivalent_size(self) -> float:
        """The size of a whole sample that has as many far stars as will be fitted."""
        return self.usable * min(self.threshold, 1)

    @property
    def needs_passes(self) -> bool:
        """Whether more stars are to be fitted than the subsample holds."""
        return self.criteria.most_stars is None and self.usable > SIZE

    def _fitted_part(self) -> _OfKind:
        parts = [self.parts[kind] for kind in self.kinds]
        return parts[0] if len(parts) == 1 else _merged(self.criteria, parts)

    def first(self, most: int | None = None) -> tuple[Stars, float]:
        """Return at most so many stars, and the threshold that lets in just those."""
        part = self._fitted_part()
        threshold = float(part.thresholds[most]) if most and most < len(part.thresholds) else part.complete_to
        return Stars(*part.rows[:, :most].astype(np.float64)), threshold

    def fair(self, most: int) -> Stars:
        """Return about so many stars or fewer, chosen with no regard to their distances."""
        part = self._fitted_part()
        share = min(most / self.usable, part.complete_to * importance(np.array(np.inf)).item())
        chosen = part.thresholds * importance(Stars(*part.rows).inverse_distance) < share
        return Stars(*part.rows[:, chosen].astype(np.float64))

    @property
    def threshold(self) -> float:
        """That at which the fitted stars enter a subsample. It is infinite unless `most_stars` leaves some out."""
        return math.inf if self.needs_passes else self._fitted_part().complete_to

    @property
    def every_cut(self) -> Cuts:
        return self.criteria.every_cut(by_parallax="distance" not in self.kinds)

    def cut_to(self, cuts: Cuts) -> "Subsample":
        """Return the subsample of the stars that pass some tighter cuts. It counts those of its own that do not."""
        parts, counts = dict(self.parts), self.counts.copy()
        for kind in self.kinds:
            rows, thresholds, complete_to = parts[kind]
            kept = np.flatnonzero(~cuts.are_broken_by(Stars(*rows)))
            parts[kind] = _OfKind(rows.take(kept, 1), thresholds[kept], complete_to)
            counts.update({kind: len(kept) - len(thresholds), "cut": len(thresholds) - len(kept)})
        return Subsample(parts, counts, replace(self.criteria, cuts=cuts), self.faintest, self.kinds)


def merge_subsamples(*subsamples: Subsample) -> Subsample:
    """Return the subsample of several parts of a sample together."""
    criteria = subsamples[0].criteria
    parts = {kind: _merged(criteria, [each.parts[kind] for each in subsamples]) for kind in KINDS}
    counts = sum((each.counts for each in subsamples), Counter[str]())
    return Subsample(parts, counts, criteria, np.max([each.faintest for each in subsamples], axis=0))


def _faintest_in_pixels(stars: Stars) -> np.ndarray:
    faintest = np.full(math.prod(PIXELS), -np.inf, np.float32)
    with np.errstate(invalid="ignore"):
        magnitude = np.where(np.isfinite(stars.magnitude + stars.l + stars.b), stars.magnitude, -np.inf)
        np.maximum.at(faintest, pixels_of(stars), magnitude)
    return faintest


def take_subsample(columns: Columns, criteria: Criteria) -> Subsample:
    kinds, counts, every_star, _ = usable_stars(columns, criteria)
    parts = {kind: _OfKind(rows, entry_thresholds(rows)) for kind, rows in kinds.items()}
    return merge_subsamples(Subsample(parts, counts, criteria, _faintest_in_pixels(every_star)))
