"""The selection that a fit finds is the one that was made, and what it says that it used is what it used."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from discs import field_stars, kept, moving_disc, seen, truth
from fits import optimum_of, subsample_of
from hypothesis import given
from hypothesis import strategies as st

import warpflow
from warpflow.surface.inference.edges import upper_edge
from warpflow.surface.inference.fit import Fitting, with_found_cuts
from warpflow.surface.inference.soft_edges import soft_cut_candidates
from warpflow.surface.model.fields import N_SCALARS, SCALAR
from warpflow.surface.results.summary import summarise


@pytest.fixture
def generator():
    return np.random.default_rng(7)


def found_cuts(stars):
    return with_found_cuts(subsample_of(stars)).criteria.cuts


def height_of(stars):
    return abs(stars["distance"] * np.sin(np.radians(stars["b"])))


def worst_miss(surface):
    """In degrees, and in errors."""
    miss = abs(surface["tilt"] - truth()["tilt"])
    return miss.max(), (miss / surface["tilt_error"]).max()


@given(st.floats(0.5, 2.5), st.integers(0, 30), st.integers(0, 99))
def test_an_edge_is_found_whatever_few_stars_lie_beyond_it(limit, strays, seed):
    values = np.random.default_rng(seed).exponential(1, 8_000)
    edge = upper_edge(np.append(values[values < limit], values[values > limit][:strays]))
    assert edge.limit == pytest.approx(limit, abs=0.02)


@given(
    st.sampled_from(["normal", "exponential", "lognormal", "logistic"]), st.integers(300, 30_000), st.integers(0, 99)
)
def test_a_natural_tail_is_no_edge_even_when_rounded(distribution, count, seed):
    values = getattr(np.random.default_rng(seed), distribution)(size=count)
    assert upper_edge(values) is None and upper_edge(values.round(1)) is None


@pytest.mark.parametrize("zero_point", [0.0, -0.03])
def test_a_cut_on_the_parallax_over_its_error_is_found_with_its_zero_point(generator, zero_point):
    stars = seen(moving_disc(generator, 40_000), generator, parallax_error=0.025)
    assert not {"parallax", "parallax_over_error"} & set(found_cuts(stars).limits)
    cuts = found_cuts(kept(stars, stars["parallax"] - zero_point > 5 * stars["parallax_error"]))
    assert cuts.of("parallax_over_error")[0] == pytest.approx(5, abs=0.15)
    assert cuts.zero_point == pytest.approx(zero_point, abs=0.003)


def test_a_cut_on_height_that_a_few_stars_break_is_still_allowed_for(generator):
    stars = seen(moving_disc(generator, 25_000, thickness=0.35), generator, 0.08)
    surface = warpflow.fit_surface(kept(stars, (height_of(stars) < 0.8) | (generator.random(25_000) < 0.005)))
    assert "|d sin b| < 0.80 kpc" in str(surface.attrs["notes"]) and "is not sharp" not in str(surface.attrs["notes"])
    assert surface["trusted"].all() and worst_miss(surface)[0] < 0.4 and worst_miss(surface)[1] < 3


def test_a_cut_on_height_by_another_distance_is_learnt(generator):
    true = moving_disc(generator, 25_000, thickness=0.35)
    stars, other = seen(true, generator, 0.08), seen(true, generator, 0.1)
    fit = summarise(optimum_of(kept(stars, height_of(other) < 0.8)), lopsided=False)
    tilt, error = np.transpose([(ring.values.tilt, ring.errors.tilt) for ring in fit.rings])
    assert (abs(tilt - truth()["tilt"]) < np.minimum(3 * error, 0.5)).all()
    height, chance = fit.selection.curves["height"]
    assert np.interp([0.4, 0.8, 1.0], height, chance) == pytest.approx([1, 0.5, 0], abs=0.2)


@pytest.mark.parametrize("on_the_measured_distance", [True, False])
def test_a_soft_cut_on_distance_is_told_from_one_by_another_distance(generator, on_the_measured_distance):
    true = moving_disc(generator, 60_000)
    stars, other = seen(true, generator, 0.1), seen(true, generator, 0.1)
    cut_on = stars["distance"] * generator.lognormal(0, 0.12, 60_000) if on_the_measured_distance else other["distance"]
    fit = warpflow.fit_disc(kept(stars, cut_on < 7))
    assert ("thin out about distance = " in str(fit.rings.attrs["notes"])) == on_the_measured_distance
    assert worst_miss(fit.rings)[0] < 0.4 and worst_miss(fit.rings)[1] < 3
    assert fit.check()["passed"].all()


@pytest.mark.parametrize("way", ["broken", "by another distance", "soft"])
def test_a_cut_on_height_below_the_warps_crest_does_not_raise_the_tilt(shared_data, way):
    """This warp rises to 1.1 kpc, and is cut at 0.8. Too free a factor in height raised it by 0.8 to 1.2 deg."""
    from benchmarks.surface_samples import cut_in_place

    stars, warp = cut_in_place("height", way, 184)
    assert abs(warpflow.fit_surface(stars)["tilt"] - warp.truth()["tilt"]).max() < 0.5


@pytest.mark.parametrize("change", [{"b": 0.0}, {"log_distance": 1.5}, {"b": 2.0, "log_distance": 1.5, "l": 180.0}])
def test_stars_in_one_plane_or_one_shell_suggest_no_cut_there(generator, change):
    subsample = subsample_of(seen(moving_disc(generator, 8_000), generator, 0.08))
    stars = subsample.first()[0]
    stars = stars._replace(**{name: np.full(stars.count, value) for name, value in change.items()})
    degenerate = "distance" if "log_distance" in change else "absolute_height"
    assert degenerate not in [cut.quantity for cut in soft_cut_candidates(stars, np.inf, subsample.every_cut)]


def test_a_fit_that_exploits_its_integrals_is_made_again_with_finer_ones(shared_data):
    """With the usual steps, this cold disc's fit put a spike of density between two nodes, and missed by 1.25 deg."""
    from benchmarks.surface_skies import catalogue, galaxies

    def observe(phase, seed):
        table = galaxies.catalogue(phase, seed, error=0.1)
        return table[table["distance"] * np.random.default_rng([seed, 1]).lognormal(0, 0.2, len(table)) < 8]

    stars, warp = catalogue(205, "young", observe)
    surface = warpflow.fit_surface(stars)
    assert surface["trusted"].all() and abs(surface["tilt"] - warp.truth()["tilt"]).max() < 0.2


def test_a_fit_that_ends_on_a_spike_between_the_nodes_has_not_converged(generator):
    optimum = optimum_of(seen(moving_disc(generator, 3_000), generator, 0.1))
    fitting, model, vector = Fitting(optimum.subsample, None), optimum.model, optimum.vector.copy()
    assert fitting._ended(optimum).outcome.convergence.reached
    model.sightlines(vector)[:] += 12 * (-1) ** np.arange(model.sightlines(vector).shape[1])
    assert not fitting._ended(optimum._replace(vector=vector)).outcome.convergence.reached


def test_an_uncut_sample_keeps_no_factor_and_no_limit(generator):
    tracer = optimum_of(seen(moving_disc(generator, 8_000), generator, 0.06)).model.tracer
    assert not tracer.factors.size and not tracer.cuts.magnitude_offset.shallower.size
    assert tracer.soft_cut.limit == np.inf


def test_a_limit_that_varies_over_the_sky_is_mapped(generator):
    stars = field_stars(generator)
    assert not found_cuts(stars).magnitude_offset.shallower.size
    limit = 18.5 - 2 * np.exp(-abs(stars["b"].values) / 4)
    subsample = subsample_of(kept(stars, stars["phot_g_mean_mag"] < limit))
    cuts, fitted = with_found_cuts(subsample).criteria.cuts, subsample.first()[0]
    misses = cuts.of("magnitude")[1] - cuts.magnitude_offset(fitted) - (18.5 - 2 * np.exp(-abs(fitted.b) / 4))
    assert np.median(abs(misses)) < 0.2 and np.quantile(misses, 0.95) < 0.4


def test_standard_candles_at_the_fits_own_limit_on_radius_show_no_limit_in_magnitude(generator):
    true = moving_disc(generator, 60_000)
    # The disc is stretched, so that it goes on past the radius at which the fit stops.
    stars = seen(true.assign(x=1.5 * true["x"], y=1.5 * true["y"]), generator, 0.03)
    stars["phot_g_mean_mag"] = 10.5 + 5 * np.log10(stars["distance"]) + generator.normal(0, 1, 60_000).clip(-1, 1)
    subsample = subsample_of(stars, radius_bins=(9, 11))
    assert not with_found_cuts(subsample).criteria.cuts.magnitude_offset.shallower.size


def test_standard_candles_that_leave_the_disc_do_not_make_a_soft_limit_vary_over_the_sky(generator):
    stars = seen(moving_disc(generator, 250_000, thickness=0.35), generator, 0.08)
    a_g = 3 * np.exp(-abs(stars["b"]) / 4) * -np.expm1(-stars["distance"] / 4)
    stars["phot_g_mean_mag"] = 10.5 + 5 * np.log10(stars["distance"]) + a_g + generator.normal(0, 0.2, 250_000)
    stars = kept(stars, stars["phot_g_mean_mag"] < generator.logistic(16.7, 0.35, 250_000))
    assert not found_cuts(stars).magnitude_offset.shallower.size


@pytest.mark.parametrize("term", [0, 0.5, -0.4])
def test_the_band_of_a_limit_is_found(generator, term):
    stars = field_stars(generator, 20_000)
    cuts = found_cuts(kept(stars, stars["phot_g_mean_mag"] - term * stars["bp_rp"] < 16))
    assert cuts.colour_term == pytest.approx(term)


def test_errors_that_vary_with_the_ecliptic_latitude_give_an_offset_unless_the_magnitude_limits_the_sample(generator):
    stars = field_stars(generator)
    ecliptic = SkyCoord(stars["l"].values, stars["b"].values, unit="deg", frame="galactic").barycentricmeanecliptic
    offset = 0.8 * abs(ecliptic.cartesian.z.value)
    stars["parallax_error"] = 0.02 * 10 ** (0.2 * (stars["phot_g_mean_mag"] + offset - 15))
    cuts, every = found_cuts(stars), subsample_of(stars).first()[0]._replace(l=stars["l"].values, b=stars["b"].values)
    assert np.std(cuts.magnitude_offset(every) - offset) < 0.03 and not cuts.colour_term
    assert not found_cuts(kept(stars, stars["phot_g_mean_mag"] < 16)).magnitude_offset(every).any()


def test_a_dust_scale_below_zero_brings_a_warning(generator):
    optimum = optimum_of(seen(moving_disc(generator, 1_000), generator, 0.06))
    assert "no dust can brighten" not in str(summarise(optimum, False).notes)
    at = optimum.model.disc.size - N_SCALARS + SCALAR.dust_scale
    # With no dust the likelihood has no say in its scale, so this gradient alone moves it.
    gradient = (
        optimum.point.gradient - 5 * optimum.model.smooth_prior.precision[at, at] * np.eye(1, optimum.model.size, at)[0]
    )
    notes = summarise(optimum._replace(point=optimum.point._replace(gradient=gradient)), False).notes
    assert any(note.is_warning and "no dust can brighten" in note.text for note in notes)


@pytest.mark.parametrize("errors", ["absent", "zero"])
def test_noisy_parallaxes_without_errors_are_refused(generator, errors):
    stars = seen(moving_disc(generator, 3_000), generator, parallax_error=0.04)
    stars = stars.drop_vars("parallax_error") if errors == "absent" else stars.assign(parallax_error=0 * stars["l"])
    with pytest.warns(UserWarning, match="parallaxes have no errors.*--column parallax_error"):
        surface = warpflow.fit_surface(stars)
    assert (surface["status"] == "no_errors").all() and surface["tilt"].isnull().all()


def test_a_distance_without_an_error_is_exact(generator):
    stars = seen(moving_disc(generator, 2_000), generator)
    by_distance = stars.assign(distance=1 / stars["parallax"], parallax=2 * stars["parallax"])
    exact, surface = warpflow.fit_surface(stars), warpflow.fit_surface(by_distance)
    np.testing.assert_allclose(surface["tilt"], exact["tilt"], atol=0.01)
    assert "The surface uses distances that it takes as exact, proper motions." in surface.attrs["notes"]


def test_parallaxes_beside_distances_are_used_unless_they_disagree(generator):
    true = moving_disc(generator, 2_000)
    alone, astrometry = seen(true, generator, 0.15), seen(true, generator, parallax_error=0.01)
    both = alone.assign({f"astrometric_{name}": astrometry[name] for name in ("parallax", "parallax_error")})
    offset = both.assign(astrometric_parallax=both["astrometric_parallax"] - 0.03)
    fits = [warpflow.fit_disc(each, systematics=False) for each in (alone, both, offset)]
    alone, both, offset = (fit.rings for fit in fits)
    assert "distances with their errors, parallaxes" in str(both.attrs["notes"])
    without, helped = (float(fit.stars()["posterior_distance_error"].mean()) for fit in fits[:2])
    assert helped < 0.8 * without
    assert "leaves out the parallaxes" in str(offset.attrs["notes"]) and "errors, parallaxes" not in str(
        offset.attrs["notes"]
    )
    assert (abs(offset["tilt"] - alone["tilt"]) < 0.5 * alone["tilt_error"]).all()


def test_a_cut_on_the_place_of_noisy_parallaxes_is_not_counted_twice():
    generator = np.random.default_rng(4)
    surface = warpflow.fit_surface(seen(moving_disc(generator, 20_000), generator, parallax_error=0.025))
    # The disc ends at 100 degrees, and the noise blurs that edge.
    assert re.search("azimuth < (98|99|100) deg", str(surface.attrs["notes"])) and worst_miss(surface)[1] < 3


def test_a_second_kind_of_star_is_not_dropped_in_silence(generator):
    stars = seen(moving_disc(generator, 3_000), generator, 0.06)
    stars["parallax_error"] = 0.02 + 0 * stars["l"]
    stars["distance"][:1_000] = np.nan
    with pytest.warns(UserWarning, match=r"leaves out \d+ stars with only a parallax.*each catalogue by itself"):
        warpflow.fit_surface(stars)


def test_stated_cuts_hold_where_too_few_stars_show_them(generator):
    stars = seen(moving_disc(generator, 200), generator, 0.06)
    subsample = subsample_of(kept(stars, stars["distance"] < 9))
    assert with_found_cuts(subsample).every_cut.of("distance")[1] == 30
    stated = replace(subsample.criteria.cuts, limits={"distance": (0, 9)})
    assert with_found_cuts(subsample.cut_to(stated)).every_cut.of("distance")[1] == 9


def test_a_small_sample_keeps_errors_of_twice_the_default_limit_but_a_limit_that_was_changed_holds(generator):
    stars = seen(moving_disc(generator, 8_000), generator, parallax_error=0.025)
    stars["parallax_error"] = stars["parallax_error"].copy(data=0.01 + generator.exponential(0.04, 8_000))

    def greatest_error(subsample):
        return subsample.first()[0].parallax_error.max()

    small = subsample_of(stars)
    assert greatest_error(small) == pytest.approx(0.1, abs=0.001)
    for more in (Counter(parallax=150_000), Counter(fair_parallax=8_000)):
        assert greatest_error(small._replace(counts=small.counts + more)) <= 0.05
    assert greatest_error(subsample_of(stars, max_parallax_error=0.06)) == pytest.approx(0.06, abs=0.001)


@pytest.mark.parametrize(("scale", "greatest_error"), [(1, 0.1), (3.5, 0.05)])
def test_only_a_gentle_warp_is_fitted_with_the_poorer_parallaxes(generator, scale, greatest_error):
    true = moving_disc(generator, 12_000, scale=scale)
    stars, error = seen(true, generator, parallax_error=1e-9), 0.01 + generator.exponential(0.04, 12_000)
    stars["parallax"] += generator.normal(0, error)
    fitted = optimum_of(stars.assign(parallax_error=("star", error))).subsample.first()[0]
    assert fitted.parallax_error.max() == pytest.approx(greatest_error, abs=0.002)


def test_a_sample_that_stops_at_another_distance_passes_the_check_of_its_errors(shared_data):
    from benchmarks.surface_samples import cut_in_place

    assert warpflow.fit_surface(cut_in_place("distance", "by another distance", 266)[0])["trusted"].all()
