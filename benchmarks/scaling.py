"""How the surface grows from 2 to 20 million stars with parallaxes, and from one worker to two.

The disc is smooth and its warp is known, so this also shows whether the bias stays inside the errors as they shrink.
Its stars are those brighter than G = 17, with no dust.
"""

import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import cloudpickle
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import warpflow
from benchmarks.commands import ON_A_CLUSTER
from benchmarks.runs import watched
from benchmarks.skies import TRACERS, Warp, disc, galaxies
from benchmarks.timing import Ratio
from warpflow.clusters.graph import stage_of
from warpflow.clusters.guard import guarded_tasks
from warpflow.config.measure import MeasureSettings
from warpflow.pipeline.plan import Plan
from warpflow.pipeline.stages import read

_PART, _WARP = 750_000, Warp(np.random.default_rng(4))


def _write(stars, folder):
    folder.mkdir()
    part = written = 0
    while written < stars:
        phase = disc(np.random.default_rng([1, part]), _PART, _WARP, "clump")
        table = galaxies.catalogue(phase, part, 0.0, TRACERS["clump"][2], 17, lambda l, b, d: 0 * d)
        table = galaxies.by_parallax(table, part + 500)[: stars - written].astype("float32")
        pq.write_table(pa.Table.from_pandas(table, preserve_index=False), folder / f"{part}.parquet")
        part, written = part + 1, written + len(table)


def _usage(stars, folder, workers, notes):
    """The surface's seconds and memory, for each number of workers. The clean sample is left empty."""
    _write(stars, files := folder / f"files{stars}")
    run, usage = folder / "run", []
    measure = ["measure", files, "-o", run, "--sun", "paper", "--dust", "none", "--set", "count.clean_limit=1e-6"]
    watched([*measure, "--until", "fit"], 2)
    for count in workers:
        shutil.rmtree(run / "progress/surfaces", ignore_errors=True)
        usage.append(watched([*measure, *ON_A_CLUSTER, "--until", "surface"], count))
    rings = warpflow.open_run(run).surface.sel(sample="all", model="rings").squeeze()
    miss, error = (rings["tilt"].values - _WARP.truth()["tilt"]).round(3), rings["tilt_error"].values.round(3)
    notes.append(f"With {stars:,} stars, {rings['n_stars'].values.sum():,} in the rings miss by {miss} ± {error}.")
    shutil.rmtree(run)
    return usage


def billion_rows(folder):
    """The graph of `measure` for a billion rows like those of one small file."""
    _write(1_000, files := folder / "few")
    settings = MeasureSettings.parse({"files": [str(files)]})
    with patch.object(read, "_likely_stars", return_value=10**9):
        plan = Plan(
            folder / "run", settings, [read.catalog_name(settings)], read.foreseen_job(folder / "run", settings)
        )
    start, graph = time.perf_counter(), plan.graph("surface")
    size, passes = len(cloudpickle.dumps(guarded_tasks(graph, folder))), Counter(map(stage_of, graph.tasks))["passes"]
    ours = f"{len(graph.tasks):,} tasks, {passes:,} of them in passes, {size / 1e6:.0f} MB"
    return Ratio("the graph for a billion rows, not run", ours, f"built in {time.perf_counter() - start:.0f} s", "", "")


def measure(notes):
    with tempfile.TemporaryDirectory() as scratch:
        yield billion_rows(Path(scratch))
        (one, _), (two, memory) = _usage(2 * 10**6, Path(scratch), (1, 2), notes)
        work = "the surface of 2 million stars, on two workers"
        yield Ratio(work, f"{two:.0f} s", f"one worker, {one:.0f} s", f"{one / two:.2f}x faster", "1.7x, aim 1.9x")
        ((large, most),) = _usage(20 * 10**6, Path(scratch), (2,), notes)
    ours, theirs = f"{large:.0f} s, {most / 2**30:.2f} GiB", f"2 million, {two:.0f} s, {memory / 2**30:.2f} GiB"
    yield Ratio("20 million stars", ours, theirs, f"{large / two:.1f}x, {most / memory:.2f}x", "10.5x, 1.3x")
