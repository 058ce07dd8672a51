"""The dust that is learnt from colours is the dust that was there."""

import numpy as np
import pytest
from discs import field_stars, kept, moving_disc, seen
from fits import optimum_of, subsample_of

from warpflow.gaia.dust.table import table_axes
from warpflow.surface.inference.reddening import Reddening
from warpflow.surface.inference.tomography import DustDensity, _by_coefficients, _field
from warpflow.surface.model.sightline import DUST_DISTANCES


@pytest.fixture
def generator():
    return np.random.default_rng(7)


def smooth_dust(l, distance):
    return (1.5 + np.sin(np.radians(l))) * -np.expm1(-distance / 3)


def reddened(generator, colour, absolute):
    stars = field_stars(generator)
    a_g = smooth_dust(stars["l"], 1 / stars["parallax"]) * generator.lognormal(0, 0.3, 60_000)
    return stars.assign(
        bp_rp=colour + a_g / 1.9 + generator.normal(0, 0.05, 60_000),
        phot_g_mean_mag=absolute + 10 - 5 * np.log10(stars["parallax"]) + a_g,
    )


def reddening_of(stars, cuts):
    return Reddening.rough(stars, cuts).refined(stars, stars.rough_distance)


def learnt_from(stars):
    """The fitted stars, with the true extinction at each and the learnt one."""
    subsample = subsample_of(stars)
    fitted = subsample.first()[0]
    extinction = reddening_of(fitted, subsample.criteria.cuts).extinction
    return fitted, smooth_dust(fitted.l, fitted.rough_distance), extinction.at(fitted, fitted.rough_distance)


@pytest.mark.parametrize("cut", ["magnitude", "colour"])
def test_the_dust_is_learnt_without_the_bias_of_the_stars_that_were_kept(generator, cut):
    stars = reddened(generator, 1, generator.normal(1, 0.3, 60_000))
    passes = {"magnitude": stars["phot_g_mean_mag"] < 16, "colour": stars["bp_rp"] < 1.85}
    fitted, true, learnt = learnt_from(kept(stars, passes[cut]))
    # The kept stars' colours vary less than the dust does. The fit finds the map's scale, so it may be a little large.
    naive_slope, slope = (np.polyfit(true, each, 1)[0] for each in (1.9 * fitted.colour, learnt))
    assert naive_slope < 0.9 < slope < 1.3


def test_luminous_stars_that_are_redder_do_not_pass_for_distant_dust(generator):
    absolute = generator.uniform(-2, 3, 60_000)
    stars = reddened(generator, 1.5 - 0.2 * absolute, absolute)
    fitted, true, learnt = learnt_from(kept(stars, stars["phot_g_mean_mag"] < 15))
    by_distance = [np.polyfit(fitted.rough_distance, each - true, 1)[0] for each in (1.9 * fitted.colour, learnt)]
    assert abs(by_distance[1]) < by_distance[0] / 3, by_distance


def test_an_outer_disc_that_is_bluer_does_not_hide_its_dust(generator):
    def extinction_and_radius(l, b, distance):
        # The dust is a layer 0.1 kpc thick, so the stars above it show their own colours.
        l, b, fading = np.radians(l), np.radians(b), 1 + 30 * abs(np.sin(np.radians(b)))
        a_g = (1.5 + np.sin(l)) * -np.expm1(-distance * fading / 3) / fading
        return a_g, np.sqrt(distance**2 - 17 * distance * np.cos(l) * np.cos(b) + 8.5**2)

    stars = seen(moving_disc(generator, 30_000, thickness=0.4), generator, 0.05)
    a_g, radius = extinction_and_radius(stars["l"], stars["b"], stars["distance"])
    subsample = subsample_of(stars.assign(bp_rp=generator.normal(1.4, 0.05, 30_000) - 0.025 * radius + a_g / 1.9))
    fitted = subsample.first()[0]
    true, radius = extinction_and_radius(fitted.l, fitted.b, fitted.rough_distance)
    learnt = reddening_of(fitted, subsample.criteria.cuts).extinction.at(fitted, fitted.rough_distance)
    naive, ours = (np.polyfit(radius, each - true, 1)[0] for each in (1.9 * fitted.colour, learnt))
    assert abs(ours) < abs(naive) / 3, (naive, ours)


def test_a_standard_candles_errors_are_not_taken_for_a_trend_of_its_colour(generator):
    stars = reddened(generator, generator.normal(1, 0.1, 60_000), generator.normal(0.5, 0.2, 60_000))
    subsample = subsample_of(stars)
    assert np.ptp(reddening_of(subsample.first()[0], subsample.criteria.cuts).intrinsic) == 0


def test_a_standard_candle_is_placed_by_its_magnitude_but_no_farther_for_a_cloud_of_its_own(generator):
    stars = seen(disc := moving_disc(generator, 6_000), generator, parallax_error=0.03)
    a_g = generator.lognormal(0, 0.3, 6_000)
    distance = 1 / seen(disc, generator, parallax_error=1e-9)["parallax"]
    stars["phot_g_mean_mag"] = 10 + 5 * np.log10(distance) + a_g + generator.normal(0.5, 0.15, 6_000)
    stars["bp_rp"] = 0 * distance + 1.1 + a_g / 1.9
    optimum = optimum_of(stars)
    fitted = optimum.subsample.first()[0]
    reddening = Reddening.rough(fitted, optimum.subsample.criteria.cuts)
    assert reddening.is_standard_candle

    def moved(fainter, redder):
        changed = fitted._replace(magnitude=fitted.magnitude + fainter, colour=fitted.colour + redder)
        after, before = (reddening.posterior_distances(it, optimum.model, optimum.vector) for it in (changed, fitted))
        return np.median(after / before) - 1

    assert moved(0.5, 0) > 0.01 and moved(0.5, 0.5 / 1.9) == pytest.approx(0, abs=1e-3)


def test_stars_near_their_limit_draw_back_a_map_that_would_hide_them(generator):
    stars = reddened(generator, 1, generator.normal(1, 0.3, 60_000))
    subsample = subsample_of(kept(stars, stars["phot_g_mean_mag"] < 16))
    fitted = subsample.first()[0]
    reddening = reddening_of(fitted, subsample.criteria.cuts)
    too_thick = reddening.dust._replace(extinction=reddening.extinction._replace(a_g=6 * reddening.extinction.a_g))
    at_limit = fitted.take(np.flatnonzero(fitted.magnitude > reddening.faintest - 0.05))
    gradient, _ = reddening._replace(dust=too_thick).sums(at_limit, at_limit.rough_distance)
    assert np.mean(gradient[gradient != 0] < 0) > 0.9


def test_the_derivatives_by_the_coefficients_are_the_fields_transpose(generator):
    coefficients = generator.normal(size=DustDensity.layer().coefficients.shape).astype(np.float32)
    field = _field(coefficients)
    weights = (field + generator.normal(size=field.shape)).astype(np.float32)
    by_nodes = np.sum(weights * field, dtype=float)
    assert np.sum(_by_coefficients(weights) * coefficients, dtype=float) == pytest.approx(by_nodes, rel=1e-4)


def test_a_cloud_across_longitude_zero_is_put_at_its_distance():
    l, b, _ = table_axes(1.0)
    dust = DustDensity.layer()
    on_the_sky = np.exp(-0.5 * (((l[:, None] + 180) % 360 - 180) / 10) ** 2 - 0.5 * (b / 3) ** 2)
    cloud = on_the_sky[..., None] * np.clip(DUST_DISTANCES - 1, 0, 1)
    true, information = dust.extinction.a_g + cloud, np.full(cloud.shape, 100, np.float32)
    for _ in range(6):
        residual = np.log((true + 1) / (dust.extinction.a_g + 1)).astype(np.float32)
        dust = dust.improved(information * residual, information, softening=1)
    found = dust.extinction.a_g - DustDensity.layer().extinction.a_g
    near = DUST_DISTANCES < 4
    assert abs(found - cloud)[..., near].max() < 0.2
    np.testing.assert_allclose(found[0], found[-1], atol=1e-3)
    assert (np.diff(dust.extinction.a_g, axis=2) > -1e-5).all()
