"""The fit recovers discs whose values are known, and says why when it cannot."""

import itertools

import numpy as np
import pytest
import xarray as xr
from discs import RADIUS, moving_disc, seen, truth
from fits import optimum_of, subsample_of
from support import dataset

import warpflow
from warpflow.surface.inference import fit, optimiser, subsample
from warpflow.surface.inference.passes import PassRequest
from warpflow.surface.kernel.likelihood import Likelihood
from warpflow.surface.model.extinction import no_extinction, tabulated
from warpflow.verdicts import SIGNIFICANT


def misses(surface, expected):
    """In errors, for the rings beyond 11 kpc."""
    return np.array([((surface[name] - value) / surface[f"{name}_error"])[2:] for name, value in expected.items()])


def assert_recovers(surface, expected):
    assert surface["trusted"].all()
    assert np.abs(misses(surface, expected)).max() < 4 and 0.5 < misses(surface, expected).std() < 1.6


@pytest.fixture
def generator():
    return np.random.default_rng(11)


@pytest.mark.parametrize(("precession", "growth"), [(0, 0), (12, 0), (-4, 3)])
def test_true_stars(generator, precession, growth):
    surface = warpflow.fit_surface(moving_disc(generator, 20_000, precession, growth))
    assert_recovers(surface, truth(precession, growth))
    assert surface["tilt_error"].max() < 0.05 and surface["lopsidedness"].isnull().all()


@pytest.mark.parametrize(
    "measured",
    [{"distance_error": 0.15}, {"distance_error": 0.1, "velocities": True}, {"parallax_error": 0.025}, {}],
    ids=str,
)
def test_observed_stars(generator, measured):
    assert_recovers(warpflow.fit_surface(seen(moving_disc(generator, 15_000), generator, **measured)), truth())


@pytest.mark.filterwarnings("ignore:.*a cut on the parallax")
def test_a_cut_on_the_parallax_is_allowed_for_but_not_trusted_where_its_stars_run_out(generator):
    stars = seen(moving_disc(generator, 60_000, arc=50), generator, parallax_error=0.025)
    with pytest.warns(UserWarning, match="15.5 kpc a cut on the parallax has removed"):
        surface = warpflow.fit_surface(stars, sample="clean")
    assert np.abs(misses(surface, truth())).max() < 4
    assert surface["trusted"][:5].all() and surface["status"][-1] == "run_out" and not surface["trusted"][-1]
    assert "The surface allows for the cut parallax / error > 5.0" in str(surface.attrs["notes"])
    told = warpflow.fit_surface(stars, parallax_over_error=5)
    np.testing.assert_allclose(told["tilt"], surface["tilt"], atol=1e-3)
    # Taken at face value, the same parallaxes put the stars too near.
    clean = stars.where(stars["parallax"] > 5 * stars["parallax_error"], drop=True).drop_vars("parallax_error")
    assert np.abs(misses(warpflow.fit_surface(clean), truth())).max() > 6


def test_lopsidedness(generator):
    stars = seen(moving_disc(generator, 30_000, lopsidedness=0.25), generator, 0.06)
    surface = warpflow.fit_surface(stars, lopsided=True)
    assert_recovers(surface, truth() | {"lopsidedness": 0.25})
    assert surface["lopsidedness_error"][3:].max() < 0.03


def test_outliers_hardly_move_it(generator):
    stars = seen(moving_disc(generator, 10_000), generator, 0.06)
    spoilt = stars.copy(deep=True)
    spoilt["b"][:200] = generator.uniform(0, 60, 200)
    spoilt["pm_b"][:200] += generator.normal(3, 4, 200)
    spoilt["distance"][200:400] *= 2 ** generator.uniform(-1, 1, 200)
    before, after = warpflow.fit_surface(stars), warpflow.fit_surface(spoilt)
    assert np.abs(misses(after, {name: before[name] for name in ("tilt", "precession")})).max() < 1.5
    assert np.abs(misses(after, {"twist": before["twist"]})).max() < 3


def test_no_order_or_chunking_changes_a_subset(generator):
    stars = seen(moving_disc(generator, 9_000), generator, parallax_error=0.03)
    shuffled = stars.isel(star=generator.permutation(9_000)).chunk(star=1_111)
    first, second = (warpflow.fit_surface(each, most_stars=2_000) for each in (stars, shuffled))
    xr.testing.assert_identical(first, second)
    assert any("fitted to 2,000 of" in note for note in first.attrs["notes"])


def test_an_observed_sample_never_sees_the_truth(ob_stars):
    blind = ob_stars.assign({name: -ob_stars[name] for name in ("y", "z", "vz")})
    first, second = (warpflow.fit_surface(stars, sample="clean") for stars in (ob_stars, blind))
    xr.testing.assert_identical(first, second)
    np.testing.assert_allclose(first["tilt_kinematic"], warpflow.Warp(twist=60).tilt_at(RADIUS), atol=0.35)


def test_values_that_the_stars_cannot_give_say_why(generator):
    def fit(stars, **options):
        return warpflow.fit_surface(stars, [11, 13], **options).isel(radius=0)

    still = fit(seen(moving_disc(generator, 3_000), generator, 0.05, motions=False))
    assert (
        still["status"] == "no_proper_motions" and still["trusted"] and still["tilt"] == pytest.approx(1.39, abs=0.15)
    )
    assert np.isnan([still[name] for name in ("precession", "growth", "tilt_kinematic", "v_phi")]).all()
    flat = fit(moving_disc(generator, 3_000, scale=0))
    assert flat["status"] == "small_tilt" and np.isnan(flat["precession"]) and flat["tilt"] < 0.15
    narrow = fit(moving_disc(generator, 3_000, arc=25), lopsided=True)
    assert narrow["status"] == "narrow_azimuth" and np.isnan(narrow["lopsidedness"]) and not narrow["trusted"]
    assert fit(moving_disc(generator, 3_000, arc=6))["status"] == "narrow_azimuth"
    assert fit(moving_disc(generator, 40))["status"] == "too_few_stars"
    assert fit(dataset(l=[], b=[], parallax=[]))["status"] == "empty"


def test_a_fit_that_does_not_converge_gives_no_values(generator, monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_EVALUATIONS", 2)
    with pytest.warns(UserWarning, match="did not reach the likelihood's peak"):
        surface = warpflow.fit_surface(moving_disc(generator, 3_000))
    assert (surface["status"] == "not_converged").all() and surface["tilt"].isnull().all()


def _patchy(stars, generator):
    """Each range of longitude has its fields on one side of the plane."""
    return generator.choice([-1, 1], 24)[(stars["l"].values // 15).astype(int)] * stars["b"] > 0


CUTS = {
    "patchy": _patchy,
    "low latitudes": lambda stars, _: abs(stars["b"]) < 3,
    "no low latitudes": lambda stars, _: abs(stars["b"]) > 1.5,
    "low heights": lambda stars, _: abs(stars["distance"] * np.sin(np.radians(stars["b"]))) < 0.7,
}


@pytest.mark.parametrize("cut", CUTS)
def test_footprints_and_cuts_are_allowed_for_unasked(generator, cut):
    stars = seen(moving_disc(generator, 30_000), generator, 0.08)
    surface = warpflow.fit_surface(stars.isel(star=np.flatnonzero(CUTS[cut](stars, generator))))
    assert surface["trusted"].all() and abs(surface["tilt"] - truth()["tilt"]).max() < 0.15
    assert np.abs(misses(surface, {"tilt": truth()["tilt"], "precession": 8})).max() < 3.5


def _lopsided_dust(l, b, d):
    """A_V of a layer that lies to the south on one side of the anticentre, and to the north on the other."""
    return 3.5 * -np.expm1(-d / 2.5) * np.exp(-0.5 * ((b + 2.5 * np.sin(np.radians(l))) / 2.5) ** 2)


def _behind_lopsided_dust(generator):
    stars = seen(moving_disc(generator, 50_000, thickness=0.35), generator, 0.06)
    distance = stars["distance"].values * np.exp(0.06 * generator.normal(size=50_000))
    a_g = 0.8 * _lopsided_dust(stars["l"].values, stars["b"].values, distance)
    stars["bp_rp"] = "star", generator.normal(1.2, 0.05, 50_000) + 0.53 * a_g
    return stars.isel(star=np.flatnonzero(5 * np.log10(100 * distance) + a_g + generator.normal(0, 0.4, 50_000) < 16))


def test_a_cut_on_colour_that_hides_the_thickest_dust_does_not_inflate_its_map(generator):
    stars = _behind_lopsided_dust(generator)
    surface = warpflow.fit_surface(stars.isel(star=np.flatnonzero(stars["bp_rp"] < stars["bp_rp"].quantile(0.9))))
    assert abs(surface["tilt"] - truth()["tilt"]).mean() < 0.4 and "depends on the extinction" in str(surface.attrs)


def test_dust_is_learnt_from_colours_or_taken_from_a_map_of_any_scale(generator, tmp_path):
    stars = _behind_lopsided_dust(generator)
    half = warpflow.tabulate_dust(lambda *at: 0.6 * _lopsided_dust(*at), tmp_path / "map.npz", step=2, vectorized=True)
    with pytest.warns(UserWarning, match="dust map"):
        mapped = warpflow.fit_surface(stars, dust=half)
    learnt, without = warpflow.fit_surface(stars), warpflow.fit_surface(stars, dust="none")
    worst = [abs(fit["tilt"] - truth()["tilt"]).max() for fit in (mapped, learnt, without)]
    assert worst[0] < 0.2 and worst[1] < 0.25 and worst[2] > 0.5
    assert learnt.attrs["dust_source"] == "colours" and mapped.attrs["dust_scale"] == pytest.approx(1 / 0.6, abs=0.3)


def test_dust_that_dims_less_than_its_map_says_where_it_is_thick_is_found_to_saturate(generator):
    true = moving_disc(generator, 30_000)
    stars, distance = seen(true, generator, parallax_error=0.02), seen(true, generator, 1e-9)["distance"].values
    a_g = 0.8 * _lopsided_dust(stars["l"].values, stars["b"].values, distance)
    dimmed = 5 * np.log10(100 * distance) + 1.5 * a_g / (1 + a_g / 3) + generator.normal(0, 0.3, 30_000)
    stars = stars.assign(phot_g_mean_mag=("star", dimmed)).isel(star=np.flatnonzero(dimmed < 17))
    optimum = optimum_of(stars, tabulated("map", _lopsided_dust, 2.0))
    scalars = optimum.model.disc.scalars(optimum.vector)
    # That law is the model's own, with a scale and a saturation of 1.
    assert [scalars.dust_scale, scalars.dust_saturation] == pytest.approx([1, 1], abs=0.2)


def test_a_thin_steep_disc_does_not_hide_between_the_steps_of_a_sum(generator):
    stars = seen(moving_disc(generator, 12_000, scale=3, thickness=0.06), generator, 0.1)
    surface = warpflow.fit_surface(stars)
    assert surface["trusted"].all() and surface["tilt_error"].max() < 0.15
    assert np.abs(misses(surface, {"tilt": 3 * truth()["tilt"]})).max() < 2.5
    np.testing.assert_allclose(surface["thickness"], 0.06, rtol=0.35)


def test_the_skewed_heights_of_orbits_in_a_tilted_halo_leave_the_tilt_at_their_mean(shared_data):
    from benchmarks.skies import as_stars, galaxies

    phase, expected = galaxies.galaxy(100_000, 2, halo_tilt=24, flat=0.84, spin=0.5, mass=1e10, passage=-1.1)
    surface = warpflow.fit_surface(as_stars(galaxies.catalogue(phase, 1)))
    assert abs((surface["tilt"] - expected["tilt"])[:4].mean()) < 0.12


def test_fast_stars_that_rise_more_steeply_do_not_tilt_the_ring(generator):
    true = moving_disc(generator, 20_000, thickness=0.3)
    x, y, radius = true["x"], true["y"], np.hypot(true["x"], true["y"])
    true["vz"] += 0.4 * (-x / radius) * ((y * true["vx"] - x * true["vy"]) / radius - 225)
    surface = warpflow.fit_surface(seen(true, generator, 0.05, velocities=True), dust="none")
    assert np.abs(misses(surface, {"tilt": truth()["tilt"]})).max() < 3 and surface["tilt_error"].max() < 0.2


def test_a_break_in_the_warp_is_followed(generator):
    def added(radius):
        return 4 * (1 + np.tanh((radius - 14) / 0.9))

    true = moving_disc(generator, 4_000)
    radius = np.hypot(true["x"], true["y"])
    true["z"] += true["y"] * np.tan(np.radians(added(radius)))
    surface = warpflow.fit_surface(seen(true, generator, 0.04, motions=False), dust="none")
    spherical = np.hypot(radius, true["z"])
    rings = [true.where(abs(spherical - at) < 0.25, drop=True) for at in RADIUS]
    slopes = [np.linalg.lstsq(np.c_[ring["x"], ring["y"]], ring["z"].values)[0] for ring in rings]
    assert np.abs(misses(surface, {"tilt": np.degrees(np.arctan(np.linalg.norm(slopes, axis=1)))})).max() < 3


def test_scatter_that_no_ripple_explains_brings_a_warning(generator):
    stars = moving_disc(generator, 30_000)
    assert "scatter about" not in str(warpflow.fit_surface(stars).attrs["notes"])
    patch = (stars["x"].values // 0.6 * 100 + stars["y"].values // 0.6).astype(int)
    stars["vz"] += generator.normal(0, 8, 10_000)[patch]
    with pytest.warns(UserWarning, match="scatter about the surface [2-9] times"):
        warpflow.fit_surface(stars)


@pytest.mark.parametrize(("count", "motions"), [(3_000, False), (250, True)])
def test_stars_that_cannot_show_their_scatter_bring_no_warning_of_it(generator, count, motions):
    surface = warpflow.fit_surface(seen(moving_disc(generator, count), generator, 0.05, motions=motions))
    assert surface["tilt"].notnull().any() and "scatter about" not in str(surface.attrs["notes"])


def test_ripples_are_measured_and_widen_the_errors(generator):
    smooth = moving_disc(generator, 6_000)
    radius, azimuth = np.hypot(smooth["x"], smooth["y"]), np.arctan2(smooth["y"], -smooth["x"])
    phase = 3 * azimuth + 0.7 * radius
    rippled = smooth.assign(z=smooth["z"] + 0.2 * np.sin(phase), vz=smooth["vz"] + 5 * np.cos(phase))
    smooth, rippled = (warpflow.fit_surface(seen(true, generator, 0.05)) for true in (smooth, rippled))
    # A size is of the whole ring, nearly half of which is not seen.
    for name, amplitude in (("ripple_height", 0.2), ("ripple_velocity", 5)):
        assert abs(np.log(rippled[name] / (amplitude / np.sqrt(2)))).max() < np.log(1.7)
    assert smooth["ripple_height"].max() < 0.03 and (rippled["tilt_error"] > 2 * smooth["tilt_error"]).all()
    assert rippled["trusted"][2:].all() and np.abs(misses(rippled, {"tilt": truth()["tilt"]})).max() < 2.5


def test_passes_over_every_star_find_the_peak_of_them_all(generator, monkeypatch):
    stars = seen(moving_disc(generator, 24_000), generator, 0.06)
    whole, drawn = warpflow.fit_surface(stars), warpflow.fit_surface(stars, most_stars=5_000)
    monkeypatch.setattr(subsample, "SIZE", 5_000)
    monkeypatch.setattr(fit, "_FIRST_SHARE", 2_000)
    asked, answer = [], PassRequest.sum_block
    monkeypatch.setattr(
        PassRequest, "sum_block", lambda request, columns: asked.append(request) or answer(request, columns)
    )
    passed = warpflow.fit_surface(stars)
    assert {request.share for request in asked} == {1 / 8, 1} and len(asked) <= fit.most_passes(24_000)
    np.testing.assert_allclose(passed["n_stars"], whole["n_stars"], rtol=0.01)
    assert (drawn["n_stars"] < whole["n_stars"]).all()
    assert (abs(passed["tilt"] - whole["tilt"]) < 0.5 * whole["tilt_error"]).all()
    np.testing.assert_allclose(passed["tilt_error"], whole["tilt_error"], rtol=0.25)
    in_a_share = answer(asked[0], {name: stars[name].values for name in stars}).census.stars.sum()
    assert in_a_share == pytest.approx(whole["n_stars"].sum().item() / 8, rel=0.1)


@pytest.mark.parametrize("seed", [11, 13])
def test_a_large_capped_fit_goes_in_passes_to_the_same_peak(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    stars = seen(moving_disc(generator, 20_000), generator, 0.06)
    direct = warpflow.fit_surface(stars, most_stars=8_000)
    monkeypatch.setattr(fit, "_JUDGING", 7_000)
    monkeypatch.setattr(fit, "_FIRST_SHARE", 900)
    passed = warpflow.fit_surface(stars, most_stars=8_000)
    assert 0 < (abs(passed["tilt"] - direct["tilt"]) / direct["tilt_error"]).max() < 0.5
    np.testing.assert_allclose(passed["n_stars"], direct["n_stars"], rtol=0.01)


def test_a_fit_in_passes_keeps_the_greatest_overdispersion_that_they_showed(generator, monkeypatch):
    stars, learn, after_pass = seen(moving_disc(generator, 4_000), generator, 0.06), fit.learn_ripple_prior, []

    def first_pass_has_scattered_motions(self, model, point, information):
        after_pass.append(self.passes)
        motions = 9.0 if self.request and self.request.share == 1 and not self.passes else 1.0
        return learn(model, point, information)._replace(overdispersion=np.array([1.0, motions]))

    monkeypatch.setattr(fit, "_JUDGING", 1_000)
    monkeypatch.setattr(fit.Fitting, "_ripple_prior", first_pass_has_scattered_motions)
    outcome = fit.begin(subsample_of(stars, most_stars=2_000), no_extinction()).outcome
    assert max(after_pass) > 0 and outcome.ripple_prior.overdispersion.tolist() == [1, 9]


def test_bad_input():
    with pytest.raises(warpflow.InputError, match="no variable 'parallax'"):
        warpflow.fit_surface(dataset(l=[1], b=[1]))
    with pytest.raises(warpflow.InputError, match="Did you mean 'most_stars'"):
        warpflow.fit_surface(dataset(l=[1], b=[1], parallax=[1]), max_stars=5)
    with pytest.raises(warpflow.InputError, match="must be an xarray Dataset"):
        warpflow.fit_surface([1, 2])


def test_the_two_halves_of_the_real_cepheids_agree(shared_data):
    stars = warpflow.read_catalog(shared_data / "cepheids_drimmel2023.csv", columns={"distance": "distance:kpc"})
    north, south = (warpflow.fit_surface(stars.where(side * (stars["l"] - 180) > 0, drop=True)) for side in (-1, 1))
    for name in ("tilt", "precession"):
        apart = abs(north[name] - south[name]) / np.hypot(north[f"{name}_error"], south[f"{name}_error"])
        assert apart[north["trusted"] & south["trusted"]].max() < SIGNIFICANT
    assert warpflow.fit_surface(stars)["trusted"].all()


def test_the_han_snapshot_is_nearly_static(shared_data):
    x, y, z, vx, vy, vz = np.load(shared_data / "han2023_star.npy").T
    surface = warpflow.fit_surface(dataset(x=y, y=-x, z=z, vx=vy, vy=-vx, vz=vz), [8, 10, 12, 14, 16])
    np.testing.assert_allclose(surface["tilt"], [0.47, 0.72, 1.24, 2.20], rtol=0.15)
    assert (abs(surface["precession"] - 1.2) < 1.2 + surface["precession_error"]).all()


def test_streaming_is_not_mistaken_for_distance(generator):
    true = moving_disc(generator, 20_000)
    r, f = np.hypot(true["x"], true["y"]), np.arctan2(true["y"], -true["x"])
    faster, outward = -8 * np.cos(2 * f), 8 * np.sin(2 * f)
    # Along the ring, which keeps the stars on it.
    scale = 1 + faster / 225
    true = true.assign(vx=true["vx"] * scale + outward * true["x"] / r, vy=true["vy"] * scale + outward * true["y"] / r)
    surface = warpflow.fit_surface(seen(true.assign(vz=true["vz"] * scale), generator, 0.15))
    assert np.abs(misses(surface, {"tilt": truth()["tilt"]})).max() < 3


def test_lopsidedness_is_a_ripple_to_the_flat_rings(generator):
    surface = warpflow.fit_surface(moving_disc(generator, 20_000, lopsidedness=0.2))
    assert surface["trusted"].all() and np.abs(misses(surface, {"tilt": truth()["tilt"]})).max() < 2.5


def test_the_rounding_in_a_million_stars_sum_does_not_stop_the_optimiser(monkeypatch):
    generator = np.random.default_rng(0)
    stars, exact = seen(moving_disc(generator, 3000), generator, None), Likelihood.__call__
    expected = warpflow.fit_surface(stars)
    # The unluckiest rounding: each pass comes out a little lower than the one before.
    passes = itertools.count()

    def rounded(*arguments, **named):
        found = exact(*arguments, **named)
        return found._replace(value=found.value - 1.3e7 - 0.09 * next(passes))

    monkeypatch.setattr(Likelihood, "__call__", rounded)
    found = warpflow.fit_surface(stars)
    assert (abs(found["tilt"] - expected["tilt"]) < 0.1 * expected["tilt_error"]).all()
