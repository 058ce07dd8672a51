"""The stage that fits a catalogue's surface: to a subsample in one task, and then in passes over every star.

The graph holds the most passes that a fit can take. Those that it does not need return at once.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from warpflow.catalog.atomic import replacing
from warpflow.catalog.blocks import BLOCK, of_sample, surface_variables
from warpflow.catalog.fields import FIELD_FILES, write_fields
from warpflow.catalog.ledger import Ledger
from warpflow.catalog.posteriors import StoredPosterior, is_whole
from warpflow.catalog.results import results_dataset, write_results
from warpflow.catalog.run import SURFACE, posterior_path
from warpflow.catalog.samples import samples_of
from warpflow.clusters.graph import Graph, Key, map_on_threads, threads_here
from warpflow.columns import Columns
from warpflow.config.analysis import AnalysisSettings, SurfaceSettings
from warpflow.gaia.sun import sun_attributes
from warpflow.notes import note_attributes
from warpflow.pipeline.criteria import for_sample
from warpflow.pipeline.job import BLOCK_BYTES, Cost, Job
from warpflow.pipeline.star_job import STAR_BYTES, StarJob
from warpflow.snapshot.axis_error import with_axis_error
from warpflow.snapshot.fit import fit_whole_disc
from warpflow.snapshot.frame import Frame
from warpflow.snapshot.steep import GatherSums
from warpflow.snapshot.sums import VARIABLES, Sums, merge_sums, sum_particles
from warpflow.surface.inference.fit import Fitting, begin, most_passes
from warpflow.surface.inference.passes import PassRequest, PassSums, add_sums
from warpflow.surface.inference.subsample import SIZE, Subsample, merge_subsamples, take_subsample
from warpflow.surface.model.criteria import Criteria
from warpflow.surface.results.summary import summarise
from warpflow.surface.results.surface_fit import MODELS, SurfaceFit, ring_columns

#: Raise this when a change alters the fits, so that stored ones are made again.
REVISION = 9
#: One core's time for a star: to subsample it, to fit it in memory, and in one pass. And a fit's passes, in whole ones.
_SUBSAMPLE_SECONDS, _FIT_SECONDS, _PASS_SECONDS, _USUAL_PASSES = 0.6e-6, 60e-6, 4e-6, 4
#: A fit with its maps and its posterior.
_MARKER_BYTES = 1_200 * BLOCK_BYTES


@dataclass(frozen=True)
class _Fit:
    """The tasks of one sample's fit. Each hands on the `Fitting`, or None once the fit is stored."""

    ledger: Ledger
    piece: int
    sample: str
    settings: SurfaceSettings
    #: The file for the posterior.
    posterior: Path
    #: That to which a snapshot was aligned.
    frame: Frame | None = None

    def _file(self, request: PassRequest) -> Path:
        kind = f"{request.share} {request.sampling_weights is None} {request.reddening is None}"
        asked = hashlib.sha256(request.vector.tobytes() + kind.encode()).hexdigest()[:16]
        return self.ledger.piece_file(f"pass-{self.piece}-{asked}", ".npz")

    def _store(self, fit: SurfaceFit) -> None:
        self.ledger.check_current()
        fit = with_axis_error(fit, self.frame)
        StoredPosterior.of(fit).write(self.posterior)
        self.ledger.mark(self.piece, fit.as_plain() | {"posterior": self.posterior.name})
        for file in self.ledger.folder.glob(f"pass-{self.piece}-*"):
            file.unlink(missing_ok=True)

    def _resumed(self, fitting: Fitting) -> Fitting | None:
        """Go through every pass whose sums are on disk, and store the fit if that ends it."""
        mapper = partial(map_on_threads, threads_here())
        fitting = fitting.run(lambda request: PassSums.read(self._file(request)), mapper)
        if fitting.request:
            return fitting
        self._store(summarise(fitting.outcome, checked=self.sample != "perfect"))
        return None

    def begin(self, subsample: Subsample) -> Fitting | None:
        if self.ledger.is_marked(self.piece):
            return None
        extinction = self.settings.make_extinction(self.sample)
        return self._resumed(begin(subsample, extinction, partial(map_on_threads, threads_here())))

    def begin_perfect(
        self, gather: Callable[..., Subsample], gather_sums: GatherSums, criteria: Criteria, sums: Sums
    ) -> Fitting | None:
        """Measure a whole disc directly. Only part of one is read again, for the likelihood."""
        if fit := fit_whole_disc(sums, criteria.radius_bins, gather_sums):
            self._store(fit)
            return None
        criteria = replace(criteria, greatest_mass=float(sums.greatest_mass[0]))
        return self.begin(gather(partial(take_subsample, criteria=criteria)))

    def advance(self, fitting: Fitting | None, sums: PassSums | None) -> Fitting | None:
        if not (fitting and fitting.request and sums):
            return None
        self.ledger.check_current()
        with replacing(self._file(fitting.request)) as temporary:
            sums.write(temporary)
        return self._resumed(fitting)


def _request(fitting: Fitting | None, sample: str, clean_limit: float) -> Callable[[Columns], PassSums] | None:
    if not (fitting and fitting.request):
        return None
    return partial(of_sample, fitting.request.sum_block, sample, clean_limit)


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
        self.criteria = settings.surface.make_criteria(settings.count.radius_bins, settings.sun.make_sun())
        self.pieces, self.radius = len(self.samples), settings.count.make_grid().radius

    @classmethod
    def planned(cls, folder: Path, settings: Any, catalog: str, earlier: Mapping[str, Any]) -> Self:
        return cls(folder, catalog, earlier["count"].source, settings)

    @classmethod
    def finished_in(cls, store: Path, ledger: Ledger, plan: Mapping[str, Any]) -> set[int]:
        # The markers of an earlier release name no posterior.
        files = {piece: notes.get("posterior") for piece, notes in ledger.finished().items()}
        return {piece for piece, name in files.items() if not name or is_whole(store.with_suffix("") / name)}

    def tidy(self) -> None:
        for piece in set(self.ledger.finished()) - self.finished:
            self.ledger.piece_file(piece).unlink()

    def posterior_of(self, sample: str) -> Path:
        return posterior_path(self.folder, self.catalog, sample)

    def _variables(self, sample: str) -> list[str]:
        return surface_variables(self.source.store.dtypes, sample)

    def criteria_of(self, sample: str) -> Criteria:
        return for_sample(self.criteria, self.source.attributes, sample, self.clean_limit)

    def subsample(self, graph: Graph, sample: str) -> Key:
        """Add the tasks whose result is a sample's `Subsample`."""
        take = partial(of_sample, partial(take_subsample, criteria=self.criteria_of(sample)), sample, self.clean_limit)
        return self.source.gather(graph, self._variables(sample), take, merge_subsamples)

    def _sum(self, graph: Graph) -> Key:
        names = [name for name in VARIABLES if name in self.source.store.dtypes]
        take = partial(sum_particles, radius_bins=self.criteria.radius_bins)
        return self.source.gather(graph, names, take, merge_sums)

    @property
    def _passes(self) -> int:
        stars = self.source.store.stars
        return most_passes(stars) if self.criteria.most_stars is None and stars > SIZE else 0

    def require(self, graph: Graph, piece: int) -> list[Key]:
        key, sample = graph.key(self.stage, self.name, piece), self.samples[piece]
        if piece not in self.finished and key not in graph.tasks:
            fit = _Fit(
                self.ledger,
                piece,
                sample,
                self.settings,
                self.posterior_of(sample),
                Frame.recorded(self.source.attributes),
            )
            names = self._variables(sample)
            if sample == "perfect":
                gather = partial(self.source.gatherer, names)
                task = partial(fit.begin_perfect, gather(merge_subsamples), gather(merge_sums), self.criteria)
                state = graph.add_step(self.stage, task, [self._sum(graph)])
            else:
                state = graph.add_step(self.stage, fit.begin, [self.subsample(graph, sample)])
            for _ in range(self._passes):
                request = graph.add_step(
                    self.stage, partial(_request, sample=sample, clean_limit=self.clean_limit), [state]
                )
                sums = self.source.gather(graph, names, request, add_sums, "passes")
                state = graph.add_step(self.stage, fit.advance, [state, sums])
            graph.add_taking(key, partial(_check_stored, self.ledger, piece), [state], weight=1)
        return [] if piece in self.finished else [key]

    def require_all(self, graph: Graph) -> list[Key]:
        return [key for piece in range(self.pieces) for key in self.require(graph, piece)]

    def cost(self) -> Cost:
        left, stars = self.pieces - len(self.finished), self.source.store.stars
        fitted, gathering = min(stars, self.criteria.most_stars or SIZE), 4 * -(-stars // self.source.span) // 3
        tasks = (2 + gathering) * (1 + self._passes)
        seconds = (
            stars * (_SUBSAMPLE_SECONDS + bool(self._passes) * _USUAL_PASSES * _PASS_SECONDS) + fitted * _FIT_SECONDS
        )
        memory = max(fitted, min(stars, BLOCK)) * STAR_BYTES
        return Cost(left * tasks, left * seconds, bool(left) * memory, left * _MARKER_BYTES, 2 * left)

    @classmethod
    def publish(cls, jobs: Sequence[Self], settings: Any) -> None:
        first = jobs[0]
        stored = {job.catalog: dict(zip(job.samples, job.ledger.finished().values(), strict=True)) for job in jobs}
        fits = {
            name: {sample: SurfaceFit.from_plain(it) for sample, it in each.items()} for name, each in stored.items()
        }
        rings = [ring for each in fits.values() for fit in each.values() for m in MODELS for ring in fit.rings_of(m)]
        notes = {name: {sample: fit.notes for sample, fit in each.items()} for name, each in fits.items()}
        labels = {"catalog": list(fits), "sample": first.samples, "model": MODELS, "radius": first.radius}
        attributes = {**sun_attributes(first.criteria.sun), "radius_bins": list(first.criteria.radius_bins)}
        write_fields(first.folder, stored, first.radius.tolist(), attributes)
        write_results(
            first.folder / SURFACE, results_dataset(ring_columns(rings), labels, attributes | note_attributes(notes))
        )
