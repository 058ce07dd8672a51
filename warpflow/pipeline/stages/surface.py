"""The stage that fits a catalogue's surface: to a draw of each sample in one task, and then in passes over all of it.

The graph holds the most passes that a fit can take. Those that it does not need return at once.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from warpflow.catalog.atomic import replacing
from warpflow.catalog.draws import BLOCK, of_sample, surface_variables
from warpflow.catalog.fields import FIELD_FILES, write_fields
from warpflow.catalog.ledger import Ledger
from warpflow.catalog.results import results_dataset, ring_columns, write_results
from warpflow.catalog.run import SURFACE
from warpflow.catalog.samples import samples_of
from warpflow.clusters.graph import Graph, Key, map_on_threads, threads_here
from warpflow.columns import Columns
from warpflow.config.analysis import AnalysisSettings, SurfaceSettings
from warpflow.gaia.sun import sun_attributes
from warpflow.notes import note_attributes, stored_notes
from warpflow.pipeline.job import BLOCK_BYTES, Cost, Job
from warpflow.pipeline.star_job import STAR_BYTES, StarJob
from warpflow.snapshot.fit import fit_sums
from warpflow.snapshot.sums import VARIABLES, Sums, is_whole, merge_sums, sum_particles
from warpflow.surface.draws import SIZE, Draw, draw_stars, merge_draws
from warpflow.surface.fit import Fitting, begin, most_requests
from warpflow.surface.passes import Answer, Request, add_answers
from warpflow.surface.rings import MODELS

#: Raise this when a change alters the fits, so that stored ones are made again.
REVISION = 5
#: One core's time for a star: to draw it, to fit it in a draw, and in one pass. And a fit's passes, in whole ones.
_DRAW_SECONDS, _FIT_SECONDS, _PASS_SECONDS, _USUAL_PASSES = 0.6e-6, 60e-6, 4e-6, 4
#: A fit with its maps.
_MARKER_BYTES = 250 * BLOCK_BYTES


@dataclass(frozen=True)
class _Fit:
    """The tasks of one sample's fit. Each hands on the `Fitting`, or None once the fit is stored."""

    ledger: Ledger
    piece: int
    sample: str
    settings: SurfaceSettings

    def _file(self, request: Request) -> Path:
        kind = f"{request.share} {request.rarities is None} {request.colours is None}"
        asked = hashlib.sha256(request.vector.tobytes() + kind.encode()).hexdigest()[:16]
        return self.ledger.piece_file(f"pass-{self.piece}-{asked}", ".npz")

    def _store(self, fit: dict[str, Any]) -> None:
        self.ledger.check_current()
        self.ledger.mark(self.piece, fit)
        for file in self.ledger.folder.glob(f"pass-{self.piece}-*"):
            file.unlink(missing_ok=True)

    def _resumed(self, fitting: Fitting) -> Fitting | None:
        """After every pass whose answer is on disk."""
        while fitting.request and (answer := Answer.read(self._file(fitting.request))):
            fitting = fitting.advance(answer, partial(map_on_threads, threads_here()))
        if fitting.result:
            self._store(fitting.result)
        return fitting if fitting.request else None

    def begin(self, draw: Draw) -> Fitting | None:
        if self.ledger.is_marked(self.piece):
            return None
        dust = self.settings.make_dust(self.sample)
        return self._resumed(begin(draw, dust, True, partial(map_on_threads, threads_here())))

    def begin_perfect(self, draw: Callable[[], Draw], radius_bins: tuple[float, ...], sums: Sums) -> Fitting | None:
        """A whole disc is measured directly. Only part of one is read again, for the likelihood."""
        if not is_whole(sums):
            return self.begin(draw())
        self._store(fit_sums(sums, radius_bins))
        return None

    def advance(self, fitting: Fitting | None, answer: Answer | None) -> Fitting | None:
        if not (fitting and fitting.request and answer):
            return None
        self.ledger.check_current()
        with replacing(self._file(fitting.request)) as temporary:
            answer.write(temporary)
        return self._resumed(fitting)


def _request(fitting: Fitting | None, sample: str, clean_limit: float) -> Callable[[Columns], Answer] | None:
    if not (fitting and fitting.request):
        return None
    return partial(of_sample, fitting.request.answer, sample, clean_limit)


def _check_stored(ledger: Ledger, piece: int, *_: None) -> None:
    ledger.notes(piece)


class SurfaceJob(Job):
    """A piece for each sample, whose fits are kept in its marker."""

    stage, unit, result, further_results = "surface", "samples", SURFACE, FIELD_FILES
    source: StarJob

    def __init__(self, folder: Path, catalog: str, source: StarJob, settings: AnalysisSettings) -> None:
        recipe = settings.count.model_dump(include={"radius_bins", "clean_limit"}) | settings.surface.recipe()
        recipe |= {"sun": settings.sun.model_dump(), "revision": REVISION}
        super().__init__(folder, f"surfaces/{catalog}", recipe, source)
        self.catalog, self.samples, self.clean_limit = (
            catalog,
            samples_of(source.store.dtypes),
            settings.count.clean_limit,
        )
        self.settings = settings.surface
        self.selection = settings.surface.make_selection(settings.count.radius_bins, settings.sun.make_sun())
        self.pieces, self.radius = len(self.samples), settings.count.make_grid().radius

    @classmethod
    def planned(cls, folder: Path, settings: Any, catalog: str, earlier: Mapping[str, Any]) -> Self:
        return cls(folder, catalog, earlier["count"].source, settings)

    def _drawing(self, sample: str) -> tuple[list[str], Callable[..., Draw], Callable[..., Draw]]:
        take = partial(of_sample, partial(draw_stars, selection=self.selection), sample, self.clean_limit)
        return surface_variables(self.source.store.dtypes, sample), take, merge_draws

    def draw(self, graph: Graph, sample: str) -> Key:
        """Add the tasks whose result is a sample's `Draw`."""
        return self.source.gather(graph, *self._drawing(sample))

    def _sum(self, graph: Graph) -> Key:
        names = [name for name in VARIABLES if name in self.source.store.dtypes]
        take = partial(sum_particles, radius_bins=self.selection.radius_bins)
        return self.source.gather(graph, names, take, merge_sums)

    @property
    def _requests(self) -> int:
        stars = self.source.store.stars
        return most_requests(stars) if self.selection.most_stars is None and stars > SIZE else 0

    def require(self, graph: Graph, piece: int) -> list[Key]:
        key, sample = graph.key(self.stage, self.name, piece), self.samples[piece]
        if piece not in self.finished and key not in graph.tasks:
            fit, drawing = _Fit(self.ledger, piece, sample, self.settings), self._drawing(sample)
            if sample == "perfect":
                task = partial(fit.begin_perfect, self.source.gatherer(*drawing), self.selection.radius_bins)
                state = graph.add_step(self.stage, task, [self._sum(graph)])
            else:
                state = graph.add_step(self.stage, fit.begin, [self.draw(graph, sample)])
            for _ in range(self._requests):
                request = graph.add_step(
                    self.stage, partial(_request, sample=sample, clean_limit=self.clean_limit), [state]
                )
                answer = self.source.gather(graph, drawing[0], request, add_answers, "passes")
                state = graph.add_step(self.stage, fit.advance, [state, answer])
            graph.add_taking(key, partial(_check_stored, self.ledger, piece), [state], weight=1)
        return [] if piece in self.finished else [key]

    def require_all(self, graph: Graph) -> list[Key]:
        return [key for piece in range(self.pieces) for key in self.require(graph, piece)]

    def cost(self) -> Cost:
        left, stars = self.pieces - len(self.finished), self.source.store.stars
        fitted, gathering = min(stars, self.selection.most_stars or SIZE), 4 * -(-stars // self.source.span) // 3
        tasks = (2 + gathering) * (1 + self._requests)
        seconds = stars * (_DRAW_SECONDS + bool(self._requests) * _USUAL_PASSES * _PASS_SECONDS) + fitted * _FIT_SECONDS
        memory = max(fitted, min(stars, BLOCK)) * STAR_BYTES
        return Cost(left * tasks, left * seconds, bool(left) * memory, left * _MARKER_BYTES, left)

    @classmethod
    def publish(cls, jobs: Sequence[Self], settings: Any) -> None:
        first, rings, notes, every = jobs[0], [], {}, {}
        for job in jobs:
            fits = every[job.catalog] = dict(zip(job.samples, job.ledger.finished().values(), strict=True))
            rings += [ring for fit in fits.values() for model in MODELS for ring in fit["rings"][model]]
            notes[job.catalog] = {sample: stored_notes(fit) for sample, fit in fits.items()}
        labels = {"catalog": list(notes), "sample": first.samples, "model": MODELS, "radius": first.radius}
        attributes = {**sun_attributes(first.selection.sun), "radius_bins": list(first.selection.radius_bins)}
        write_fields(first.folder, every, first.radius.tolist(), attributes)
        write_results(
            first.folder / SURFACE, results_dataset(ring_columns(rings), labels, attributes | note_attributes(notes))
        )
