"""Fitting the disc's surface."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from warpflow.api import lazy
from warpflow.api.snapshots import fit_whole_disc
from warpflow.catalog.draws import BLOCK, T, of_sample, surface_variables
from warpflow.catalog.results import results_dataset, ring_columns
from warpflow.catalog.samples import clean_limit_of, default_sample, default_sun
from warpflow.catalog.variables import star_column
from warpflow.clusters.graph import map_on_threads, reduce_tree
from warpflow.columns import Columns
from warpflow.config.analysis import SurfaceSettings
from warpflow.gaia.sun import Sun, as_sun, sun_attributes
from warpflow.notes import note_attributes, stored_notes, warn_of
from warpflow.poles.grid import PoleGrid
from warpflow.surface.draws import draw_stars, merge_draws
from warpflow.surface.fit import begin
from warpflow.surface.passes import add_answers
from warpflow.surface.rings import MODELS


def fit_surface(
    stars: xr.Dataset,
    radius_bins: Any = PoleGrid.radius_bins,
    sun: Sun | str | None = None,
    *,
    sample: str | None = None,
    lopsided: bool = False,
    dust: str | os.PathLike[str] = "auto",
    **settings: Any,
) -> xr.Dataset:
    """Fit the disc's shape and its motion, allowing for each star's distance error. It computes at once.

    Parameters
    ----------
    stars
        With `l b`, a `parallax` or a `distance`, and any of their errors, proper motions and radial velocities.
        Or with true `x y z vx vy vz`. Footprints and cuts on distance, height, magnitude and parallax are allowed for.
        A large catalogue is read several times, so store or persist stars that are costly to compute.
    radius_bins
        Edges in kpc. Each value is that at its bin's centre.
    sun, sample
        As in `pole_counts`.
    lopsided
        Let the two sides of a ring differ.
    dust
        "auto" learns it from `bp_rp`, or else takes the built-in pattern. Or "builtin", "none" or a map's path.
    **settings
        The `surface` table of a settings file: `most_stars`, `max_parallax_error` and `parallax_over_error`.

    Returns
    -------
    Along `radius`: `tilt`, `twist`, `tilt_kinematic`, `twist_kinematic`, `precession`, `growth`, `lopsidedness`,
    `v_phi` and `thickness`, each with an `_error`, and `ripple_height` and `ripple_velocity`. `status` says why a
    value is NaN or not `trusted`. The attribute `notes` says which stars were used, and `dust_source` which dust.
    """
    grid, options = PoleGrid(radius_bins, step=90), SurfaceSettings.parse({**settings, "dust": dust})
    if isinstance(stars, xr.Dataset) and "distance" in stars and "parallax" not in stars:
        inverse = ("star", 1 / star_column(stars, "distance"))
        stars = stars.drop_vars("parallax_error", errors="ignore").assign(parallax=inverse)
    sample = sample or default_sample(stars)
    names = surface_variables(getattr(stars, "variables", ()), sample)
    columns = {name: star_column(stars, name) for name in names}
    selection = options.make_selection(grid.radius_bins, as_sun(sun or default_sun(stars)))

    model = MODELS[bool(lopsided)]
    if not (fit := sample == "perfect" and fit_whole_disc(stars, grid.radius_bins)):
        chunks = lazy.even_chunks(len(columns[names[0]]), BLOCK)

        def over_stars(stage: str, take: Callable[[Columns], T], merge: Callable[..., T]) -> T:
            parts = lazy.over_chunks(stage, partial(of_sample, take, sample, clean_limit_of(stars)), columns, chunks)
            return reduce_tree(parts, lambda group: lazy.task(stage, merge, *group))[0].compute()

        draw, mapper = (
            over_stars("draw", partial(draw_stars, selection=selection), merge_draws),
            partial(map_on_threads, CPU_COUNT),
        )
        fitting = begin(draw, options.make_dust(sample), bool(lopsided), mapper)
        while fitting.request:
            fitting = fitting.advance(over_stars("passes", fitting.request.answer, add_answers), mapper)
        fit = fitting.result
    assert fit
    rings, notes = fit["rings"][model], stored_notes(fit)
    warn_of(notes)
    kept = {name: value for name, value in stars.attrs.items() if str(name).startswith(("warp_", "survey_", "tracer"))}
    attributes = {**kept, **sun_attributes(selection.sun), "radius_bins": list(grid.radius_bins)}
    attributes |= {f"dust_{name}": fit["dust"][name] for name in ("source", "scale", "scale_error") if "dust" in fit}
    labels = {"catalog": stars.attrs.get("catalog"), "sample": sample, "model": model}
    surface = results_dataset(ring_columns(rings), {"radius": grid.radius}, attributes | note_attributes(notes))
    return surface.assign_coords({name: label for name, label in labels.items() if label})
