"""A bounded draw of a sample's stars that favours the far ones. No order or chunking of the stars changes it.

A star is drawn with the chance min(1, threshold x importance). That depends only on its measured distance, so the
likelihood can allow for it like any other cut.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from warpflow.columns import Columns
from warpflow.notes import Note
from warpflow.poles.subsample import keys_of
from warpflow.surface.cuts import describe_cuts, outermost
from warpflow.surface.stars import KINDS, LEFT_OUT, Selection, Stars, usable_stars
from warpflow.verdicts import RUN_OUT

#: The stars in a draw, unless `most_stars` is set. They take some 10 MB.
SIZE = 150_000
#: In kpc. Between these distances a star's importance grows about as fast as a magnitude-limited sample thins out.
_NEAR, _FAR = 3.0, 8.0
#: With fewer precise parallaxes than this, and more poor ones, those are used too.
_ENOUGH = 1000


def importance(nearness: np.ndarray) -> np.ndarray:
    """At most 1."""
    return np.clip(nearness * _FAR, 1, _FAR / _NEAR) ** -3


def chance(nearness: np.ndarray, threshold: float) -> np.ndarray:
    return np.minimum(threshold * importance(nearness), 1)


def lots(*columns: np.ndarray) -> np.ndarray:
    """A number from 0 to 1 for each star, which only its own values decide."""
    return keys_of(np.array(columns, np.float32)) * 2.0**-64


def _ranks(rows: np.ndarray) -> np.ndarray:
    """The threshold at which each star enters a draw."""
    return lots(*rows[: Stars._fields.index("log_error")]) / importance(Stars(*rows).nearness)


class Part(NamedTuple):
    """Some stars of one kind, as float32 (variable, star)."""

    #: In the order in which they enter a draw. If stars were left out, the last one only marks the threshold.
    rows: np.ndarray
    ranks: np.ndarray
    #: The stars, drawn or not, that show where the sample was cut.
    outermost: np.ndarray


def _merged(selection: Selection, parts: list[Part]) -> Part:
    rows, ranks, edge = (np.hstack(each) for each in zip(*parts, strict=True))
    most = (selection.most_stars or SIZE) + 1
    kept = np.flatnonzero(ranks <= np.partition(ranks, most - 1)[most - 1]) if len(ranks) > most else slice(None)
    rows, ranks = rows[:, kept], ranks[kept]
    order = np.argsort(ranks)
    if (np.diff(ranks[order]) == 0).any():
        order = np.lexsort((keys_of(np.ascontiguousarray(rows)), ranks))
    return Part(rows.take(order[:most], 1), ranks[order[:most]], edge.take(outermost(Stars(*edge), selection.sun), 1))


class Draw(NamedTuple):
    parts: dict[str, Part]
    #: Of all the stars of each of KINDS, and of the rest of LEFT_OUT.
    numbers: Counter[str]
    selection: Selection

    @property
    def kinds(self) -> tuple[str, ...]:
        """Those that are fitted."""
        distances, precise, poor = (self.numbers[kind] for kind in KINDS)
        if max(distances, precise) < min(_ENOUGH, poor):
            return KINDS[1:]
        return KINDS[:1] if distances >= precise else KINDS[1:2]

    @property
    def usable(self) -> int:
        return sum(self.numbers[kind] for kind in self.kinds)

    @property
    def fitted(self) -> int:
        return min(self.usable, self.selection.most_stars or self.usable)

    @property
    def leaves_stars_to_fit(self) -> bool:
        return self.selection.most_stars is None and self.usable > SIZE

    def _part(self) -> Part:
        parts = [self.parts[kind] for kind in self.kinds]
        return parts[0] if len(parts) == 1 else _merged(self.selection, parts)

    def first(self, most: int | None = None) -> tuple[Stars, float]:
        """At most so many stars, and the threshold that draws just them."""
        part, size = self._part(), self.selection.most_stars or SIZE
        most = min(most or size, size)
        threshold = float(part.ranks[most]) if len(part.ranks) > most else math.inf
        return Stars(*part.rows[:, :most].astype(np.float64)), threshold

    def outermost(self) -> Stars:
        return Stars(*self._part().outermost.astype(np.float64))


def merge_draws(*draws: Draw) -> Draw:
    """The draw of several parts of a sample together."""
    selection = draws[0].selection
    parts = {kind: _merged(selection, [draw.parts[kind] for draw in draws]) for kind in KINDS}
    return Draw(parts, sum((draw.numbers for draw in draws), Counter[str]()), selection)


def draw_stars(columns: Columns, selection: Selection) -> Draw:
    kinds, numbers = usable_stars(columns, selection)
    return merge_draws(Draw({kind: Part(rows, _ranks(rows), rows) for kind, rows in kinds.items()}, numbers, selection))


def describe_draw(draw: Draw, counts: np.ndarray | None = None) -> list[Note]:
    """Sentences on the stars that a fit uses, of which it found `counts` in the rings."""
    stars, notes, numbers = draw.first()[0], [], draw.numbers
    causes = [cause for cause in LEFT_OUT if numbers[cause] and cause not in draw.kinds]
    if left := [f"{numbers[cause]:,} with {LEFT_OUT[cause]}" for cause in causes]:
        notes.append(Note(f"The surface leaves out stars: {'; '.join(left)}."))
    if "poor_parallax" in draw.kinds:
        why = f"most stars have {LEFT_OUT['poor_parallax']}"
        notes.append(Note.warning(f"{why}. The surface uses them for want of others, and may be biased."))
    if draw.usable > stars.count and not draw.leaves_stars_to_fit:
        notes.append(
            Note(f"The surface is fitted to {stars.count:,} of {draw.usable:,} usable stars; see surface.most_stars.")
        )
    if stars.by_parallax and (
        cuts := describe_cuts(stars.parallax_error, stars.parallax, draw.selection.least_parallax)
    ):
        notes.append(Note(f"The surface allows for the cut {' and '.join(cuts)}."))
        if counts is not None and (full := np.flatnonzero(counts >= RUN_OUT * counts.max())[-1] + 1) < len(counts):
            why = f"the cut on the parallax leaves few stars beyond {draw.selection.radius_bins[full]:g} kpc"
            notes.append(Note.warning(f"{why}, where the tilt can be off by a degree or two. Fit the uncut stars."))
    return notes
