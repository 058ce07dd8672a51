"""A pass over a stored sample. Each block of stars answers a `Request`, and the answers are added."""

from functools import reduce
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from warpflow.columns import Columns
from warpflow.surface.blas import one_blas_thread
from warpflow.surface.draws import lots
from warpflow.surface.dust import Colours
from warpflow.surface.likelihood import Likelihood, Pass
from warpflow.surface.rings import Tally
from warpflow.surface.setting import Setting
from warpflow.surface.stars import Selection, Stars, usable_stars


class Answer(NamedTuple):
    """Sums over some stars. What was not asked for is 0."""

    value: float = 0.0
    gradient: np.ndarray = np.zeros(())
    information: np.ndarray = np.zeros(())
    squares: np.ndarray = np.zeros(())
    colours: np.ndarray = np.zeros(())
    tally: Tally = Tally(*np.zeros(3))

    def write(self, path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, *self[:-1], *self.tally)

    @classmethod
    def read(cls, path: Path) -> "Answer | None":
        """None if the file is absent, or was cut short by a crash of the whole machine."""
        try:
            with path.open("rb") as file:
                value, gradient, information, squares, colours, *tally = np.load(file).values()
        except (FileNotFoundError, BadZipFile, EOFError, ValueError):
            return None
        return cls(float(value), gradient, information, squares, colours, Tally(*tally))

    def at(self, vector: np.ndarray) -> Pass:
        return Pass(
            vector, self.value, self.gradient, self.information.astype(float) if self.information.ndim else np.empty(0)
        )


def add_answers(*answers: Answer) -> Answer:
    *sums, tallies = zip(*answers, strict=True)
    tally = Tally(*(reduce(np.add, each) for each in zip(*tallies, strict=True)))
    return Answer._make([*(reduce(np.add, each) for each in sums), tally])


class Request(NamedTuple):
    selection: Selection
    kinds: tuple[str, ...]
    setting: Setting
    vector: np.ndarray
    #: Of the stars, taken by lot.
    share: float = 1.0
    #: With these the information is found too; see `Likelihood.sampled`.
    rarities: np.ndarray | None = None
    #: With these, only the stars' colours are summed.
    colours: Colours | None = None

    def answer_for(self, likelihood: Likelihood) -> Answer:
        stars = likelihood.stars
        if self.colours:
            return Answer(colours=self.colours.sums(stars, likelihood.distances(self.vector)))
        if self.rarities is None:
            answer = Answer(*likelihood(self.vector)[1:3])
        else:
            found, squares = likelihood.sampled(self.vector, self.rarities)
            answer = Answer(found.value, found.gradient, found.information, squares)
        return answer._replace(tally=Tally.of(stars, likelihood.each, self.selection))

    @one_blas_thread()
    def answer(self, columns: Columns) -> Answer:
        if self.share < 1:
            chosen = np.flatnonzero(
                lots(*(columns[name] for name in ("l", "b", "x", "y") if name in columns)) < self.share
            )
            columns = {name: values[chosen] for name, values in columns.items()}
        kinds = usable_stars(columns, self.selection)[0]
        return self.answer_for(Likelihood(self.setting, Stars(*np.hstack([kinds[kind] for kind in self.kinds]))))
