"""The selection that a fit found, in words and as curves that a report can draw."""

import numpy as np

from warpflow.notes import Note
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.extinction import dimming
from warpflow.surface.model.selection import MODULUS_KNOTS, ParallaxSelection
from warpflow.surface.model.sightline import distance_modulus
from warpflow.surface.model.stars import Stars
from warpflow.surface.model.tracer import Tracer
from warpflow.surface.results.maps import sky_picture
from warpflow.surface.results.posterior import Posterior
from warpflow.surface.results.surface_fit import FittedSelection

#: The words for each quantity that a sharp cut can limit, and the format of a limit.
_CUT_WORDS = {
    "parallax_over_error": ("parallax / error", "{:z.1f}"),
    "parallax": ("parallax", "{:z.3f} mas"),
    "distance": ("distance", "{:z.2f} kpc"),
    "height": ("d sin b", "{:z.2f} kpc"),
    "absolute_height": ("|d sin b|", "{:z.2f} kpc"),
    "x": ("x", "{:z.2f} kpc"),
    "y": ("y", "{:z.2f} kpc"),
    "z": ("z", "{:z.2f} kpc"),
    "azimuth": ("azimuth", "{:z.0f} deg"),
    "cylindrical_radius": ("R", "{:z.2f} kpc"),
    "radius": ("Galactocentric distance", "{:z.2f} kpc"),
}
_FACTOR_WORDS = {
    "extinction": "on the extinction, as it does after a cut on colour or a classifier",
    "height": "on |d sin b|, as it does after a cut on height that is not sharp in these distances",
}
#: A curve has this many points, and spans these quantiles of the stars.
_POINTS, _SPAN = 40, (0.002, 0.9995)


def _cuts_in_words(cuts: Cuts, by_parallax: bool) -> list[str]:
    return [
        f"{words} {sign} {form.format(np.degrees(limit) if name == 'azimuth' else limit)}"
        for name, (words, form) in _CUT_WORDS.items()
        for sign, limit in zip("><", cuts.of(name), strict=True)
        if np.isfinite(limit) and (by_parallax or not name.startswith("parallax"))
    ]


def _band(cuts: Cuts) -> str:
    return f"G {'+-'[cuts.colour_term > 0]} {abs(cuts.colour_term):.1f} (BP - RP)" if cuts.colour_term else "G"


def describe_selection(cuts: Cuts, tracer: Tracer, stars: Stars) -> list[Note]:
    """Say what selection the fit allows for, besides the footprint and its own criteria."""
    notes = []
    if words := _cuts_in_words(cuts, stars.by_parallax):
        notes.append(Note(f"The surface allows for the cut {' and '.join(words)}."))
    if (soft := tracer.soft_cut).limit < np.inf:
        notes.append(
            Note(
                f"The stars thin out about {_CUT_WORDS[soft.quantity][0]} = {soft.limit:.1f} kpc, as after a soft cut "
                "on the measured distances. Those that it kept were measured too near, and the fit allows for that."
            )
        )
    if cuts.colour_term:
        notes.append(Note(f"The stars end most sharply in the band {_band(cuts)}, so the fit uses that."))
    if cuts.magnitude_offset.shallower.size:
        low, high = cuts.of("magnitude")[1] - np.quantile(cuts.magnitude_offset(stars), [0.98, 0.02])
        notes.append(Note(f"The limit in magnitude varies over the sky, from about {low:.1f} to {high:.1f}."))
    if words := [_FACTOR_WORDS[name] for name, factor in tracer.factors._asdict().items() if factor.size]:
        notes.append(
            Note(f"The fit finds, and allows, that a star's chance of being kept depends {', and '.join(words)}.")
        )
    return notes


def _log_probability_by_modulus(posterior: Posterior, modulus: np.ndarray) -> np.ndarray:
    selection = posterior.model.tracer.selection
    acceptance = np.ones((1, len(selection.magnitudes)) if isinstance(selection, ParallaxSelection) else 1)
    table = selection.table(selection.splines(posterior.vector[posterior.model.slices.selection]), acceptance)
    return MODULUS_KNOTS.weights(modulus) @ table.log_probability[0]


def fitted_selection(posterior: Posterior, cuts: Cuts, stars: Stars) -> FittedSelection:
    """Tabulate the selection function over the range of some of the fitted stars."""
    model, distance = posterior.model, stars.rough_distance
    extinction = model.tracer.extinction.at(stars, distance)
    fainter = dimming(extinction, model.disc.scalars(posterior.vector)) + cuts.magnitude_offset(stars)
    of_stars = {
        "modulus": distance_modulus(distance) + fainter,
        "extinction": extinction,
        "height": distance * np.abs(np.sin(np.radians(stars.b))),
    }
    places = {
        name: np.linspace(np.quantile(values, _SPAN[0]), np.quantile(values, _SPAN[1]), _POINTS)
        for name, values in of_stars.items()
    }
    logs = {"modulus": _log_probability_by_modulus(posterior, places["modulus"])}
    coefficients = model.tracer.factors.split(posterior.vector[model.slices.factors])
    for (name, factor), own in zip(model.tracer.factors._asdict().items(), coefficients, strict=True):
        if factor.size:
            logs[name] = factor.log_value(own, places[name])
    curves = {name: np.round([places[name], np.exp(log - log.max())], 5).tolist() for name, log in logs.items()}

    faintest = cuts.of("magnitude")[1]
    limit = sky_picture(stars, lambda grid: faintest - cuts.magnitude_offset(grid) if faintest < np.inf else np.nan)
    return FittedSelection(_cuts_in_words(cuts, stars.by_parallax), curves, *limit, _band(cuts))
