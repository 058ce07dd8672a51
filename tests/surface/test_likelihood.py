"""The kernel against the plain statement of the model."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from discs import moving_disc, seen
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import BSpline
from scipy.stats import norm

from warpflow.gaia.sun import Sun
from warpflow.surface.inference.start import first_guess
from warpflow.surface.inference.subsample import merge_subsamples, take_subsample
from warpflow.surface.kernel.likelihood import Likelihood
from warpflow.surface.model.criteria import Criteria, inclusion_probability, usable_stars
from warpflow.surface.model.cuts import Cuts, Place
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.distributions import BLUNDER_DENSITY, height_profile, log_profile
from warpflow.surface.model.extinction import builtin_extinction
from warpflow.surface.model.fields import FIELD, N_FIELDS, N_SCALARS, SCALAR, Scalars
from warpflow.surface.model.likelihood import log_likelihood
from warpflow.surface.model.magnitude_offset import PIXELS, MagnitudeOffset
from warpflow.surface.model.model import Model
from warpflow.surface.model.sightline import OFFSET, Nodes
from warpflow.surface.model.soft_cut import SoftCut
from warpflow.surface.model.splines import LongitudeKnots, RadialKnots, basis
from warpflow.surface.model.stars import Stars
from warpflow.surface.model.tracer import Tracer

SUN = Sun(8.5, 0.02)
CRITERIA, DISC = Criteria((5, 20), Cuts(SUN)), Disc(RadialKnots.spanning(8, 18, 2))
KINDS = {
    "distances": {"distance_error": 0.08},
    "velocities": {"distance_error": 0.15, "velocities": True},
    "no motions": {"distance_error": 0.08, "motions": False},
    "parallaxes": {"parallax_error": 0.025},
}


def columns_of(kind, generator, stars=900):
    observed = seen(moving_disc(generator, stars), generator, **KINDS[kind])
    columns = {name: observed[name].values for name in observed}
    modulus = 10 - 5 * np.log10(np.maximum(columns["parallax"], 0.07))
    return columns | {
        "phot_g_mean_mag": modulus + generator.normal(1, 0.6, stars),
        "bp_rp": generator.normal(1, 0.3, stars),
        "pm_l_cosb_error": generator.uniform(0, 0.6, stars),
        "pm_b_error": generator.uniform(0, 0.3, stars),
    }


def somewhere(kind):
    """A model with cuts that bite, its stars, and parameters of which none is at a special value."""
    generator = np.random.default_rng(3)
    columns = columns_of(kind, generator)
    offset = MagnitudeOffset(np.linspace(-0.4, 0.4, 15), generator.uniform(0, 0.5, PIXELS))
    limits = {"parallax": (0.11, np.inf)} if kind == "parallaxes" else {"distance": (0, 9)}
    limits |= {"absolute_height": (0, 0.6), "magnitude": (8, 18)}
    subsample = take_subsample(columns, replace(CRITERIA, cuts=Cuts(SUN, limits, 0.3, offset)))
    stars = subsample.first()[0]
    model = Model.of(DISC, Tracer.of(stars, subsample.every_cut, builtin_extinction()), SUN)
    vector, scales = model.prior_mean(), model.step_scales()
    vector[: model.smooth_size] = model.start(first_guess(DISC, stars, SUN))
    DISC.table(vector)[:] += 0.1 * generator.normal(size=N_FIELDS) * scales[:N_FIELDS]
    vector += 0.05 * scales * generator.normal(size=len(vector))
    vector[DISC.size - N_SCALARS + SCALAR.dust_saturation] = 0.6
    return model.resolving(vector, CRITERIA.radius, stars.count), stars, vector, generator


def differences_from_the_plain_likelihood(model, stars, vector):
    each = (stars.take(slice(at, at + 1)) for at in range(0, stars.count, 60))
    return np.abs([Likelihood(model, star)(vector).value - log_likelihood(model, vector, star) for star in each])


@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_gives_the_plain_models_likelihood(kind):
    model, stars, vector, _ = somewhere(kind)
    if stars.by_parallax:
        # The kernel takes a cut on the place to be independent of that on the parallax, and gives it a typical error.
        assert differences_from_the_plain_likelihood(model, stars, vector).mean() < 0.05
        limits = model.tracer.cuts.limits | {"absolute_height": (0, np.inf)}
        model = model.with_tracer(cuts=replace(model.tracer.cuts, limits=limits))
    assert differences_from_the_plain_likelihood(model, stars, vector).max() < 0.02


def test_finer_steps_far_from_the_sun_give_the_plain_models_likelihood_too():
    model, stars, vector, _ = somewhere("distances")
    finest = model.with_finer_integrals().with_finer_integrals()
    assert differences_from_the_plain_likelihood(finest, stars, vector).max() < 0.02


@pytest.mark.parametrize("substeps", range(1, 5))
@pytest.mark.parametrize("middle", [1.5, 4, 7, 15])
def test_the_nodes_integrate_a_gaussian_at_any_distance(substeps, middle):
    nodes = Nodes(substeps)
    lengths = nodes.step_at(nodes.distances) * (nodes.distances + OFFSET)
    assert lengths @ norm.pdf(nodes.distances, middle, 0.15 * middle) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("cut", [SoftCut("distance", 4, 0.12), SoftCut("cylindrical_radius", 10, 0.04)])
def test_the_kernel_gives_the_plain_models_likelihood_under_a_soft_cut(cut):
    model, stars, vector, _ = somewhere("velocities")
    changed = model.with_tracer(soft_cut=cut)
    assert differences_from_the_plain_likelihood(changed, stars, vector).max() < 0.02
    assert abs(Likelihood(changed, stars)(vector).value - Likelihood(model, stars)(vector).value) > 20


@pytest.mark.parametrize(
    "cut",
    [SoftCut("distance", 6, 0.13), SoftCut("cylindrical_radius", 13, 0.08), SoftCut("absolute_height", 0.3, 0.13)],
)
def test_a_soft_cuts_bias_is_that_of_brute_force(cut):
    generator, count = np.random.default_rng(5), 400_000
    true = np.log(generator.uniform(3, 12, count))
    stars = Stars(*np.full((len(Stars._fields), count), np.nan))._replace(
        l=np.full(count, 140.0),
        b=np.full(count, 3.0),
        log_distance=generator.normal(true, 0.08),
        log_error=np.full(count, 0.08),
    )
    values = getattr(Place.of(stars, SUN), cut.quantity)
    is_kept = np.log(values / cut.limit) < generator.normal(0, cut.width, count)
    bias = cut.bias(stars, Cuts(SUN))
    unbiased, is_far = bias.removed(stars.log_distance), is_kept & (true > bias.middle)
    before, after = (np.mean((each - true)[is_far]) for each in (stars.log_distance, unbiased))
    # The correction is of the first order in the error's variance.
    assert before < -0.035 and abs(after) < abs(before) / 4
    np.testing.assert_allclose(bias.restored(unbiased), stars.log_distance, atol=1e-6)
    by_difference = (bias.removed(stars.log_distance + 1e-6) - unbiased) / 1e-6
    np.testing.assert_allclose(bias.jacobian(stars.log_distance), by_difference, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_of_every_group_of_parameters(kind):
    model, stars, vector, generator = somewhere(kind)
    likelihood, everything = Likelihood(model, stars, 5.0), np.arange(len(vector))
    gradient, detailed = likelihood(vector).gradient, likelihood(vector, True)
    np.testing.assert_allclose(
        detailed.gradient * model.step_scales(), gradient * model.step_scales(), atol=0.02, rtol=1e-3
    )
    groups = [
        *DISC.indices(*range(N_FIELDS)),
        *everything[DISC.size - N_SCALARS : DISC.size, None],
        *model.ripples(everything),
    ]
    groups += model.tracer.factors.split(everything[model.slices.factors])
    for group in (*groups, everything[model.slices.selection], everything[model.slices.sightlines]):
        step = np.zeros(len(vector))
        step[group] = 0.01 * model.step_scales()[group] * generator.normal(size=group.shape)
        change = (likelihood(vector + step).value - likelihood(vector - step).value) / 2
        assert gradient @ step == pytest.approx(change, rel=0.02, abs=0.002)


def test_the_information_is_the_products_of_each_stars_gradient():
    model, stars, vector, _ = somewhere("distances")
    stars, scales = stars.take(slice(40)), model.step_scales()
    scores = scales * [Likelihood(model, stars.take([at]))(vector).gradient for at in range(stars.count)]
    information = Likelihood(model, stars)(vector, True).information * np.outer(scales, scales)
    np.testing.assert_allclose(information, scores.T @ scores, atol=0.01 * information.max())


@pytest.mark.parametrize("kind", ["distances", "parallaxes"])
def test_stars_sampled_by_their_leverage_have_the_information_of_all(kind):
    model, _, vector, generator = somewhere(kind)
    subsample = take_subsample(columns_of(kind, generator, 30_000), replace(CRITERIA, cuts=model.tracer.cuts))
    likelihood = Likelihood(model, subsample.first()[0])
    whole, squares, own = likelihood(vector, True), likelihood.sampled(vector, 0 * vector)[1], model.slices.ripples
    both = np.array([squares, np.diag(whole.information)]) * model.step_scales() ** 2
    np.testing.assert_allclose(*both[:, own], rtol=0.01, atol=0.01)
    weights = 1 / (squares + model.step_scales() ** -2)
    found = likelihood.sampled(vector, weights * 5_000 / (weights @ squares))[0]
    assert np.minimum(likelihood.per_star.leverage, 1).sum() < likelihood.stars.count / 3
    assert found.value == pytest.approx(whole.value)
    prior = np.diag(model.step_scales() ** -2)
    errors = [np.diag(np.linalg.inv(each.information + prior)) ** 0.5 for each in (found, whole)]
    assert np.quantile(abs(errors[0] / errors[1] - 1), 0.95) < 0.1


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_a_sight_lines_likelihood_is_a_density_even_in_a_subsample(error):
    model, stars, vector, _ = somewhere("no motions")
    model = model.with_tracer(selection=replace(model.tracer.selection, log_errors=np.full(3, error)))
    star = stars.take([7])
    near, far = np.log(model.tracer.cuts.distance_range(star)).ravel()
    places = np.linspace(near, far, 61)[1:] - (far - near) / 120
    lines = (star._replace(log_distance=np.array([at]), log_error=np.array([error])) for at in places)
    densities = [BLUNDER_DENSITY * np.expm1(Likelihood(model, line, 3.0)(vector).value) for line in lines]
    assert densities @ inclusion_probability(np.exp(-places), 3.0) * (far - near) / 60 == pytest.approx(1, abs=0.015)


def test_stars_dimmed_past_the_tables_cannot_raise_the_likelihood_without_end():
    model, stars, vector, _ = somewhere("parallaxes")
    selection = model.tracer.selection._replace(knots=model.tracer.selection.knots._replace(low=-16.0, spacing=0.6))
    DISC.table(vector)[:, FIELD.modulus_offset] = 15
    likelihood, values = Likelihood(model.with_tracer(selection=selection), stars), []
    for boost in (0, 8):
        # Stars so bright would be seen at a modulus of 27 to 31, and nowhere nearer.
        vector[model.slices.selection][: selection.knots.size] = boost * (selection.knots.places < -13)
        values.append(likelihood(vector).value / stars.count)
    assert values[1] < values[0] + 0.1


@given(st.floats(-4, 4), st.floats(-5, -2))
def test_the_heights_profile_has_an_area_and_an_rms_of_one(cusp, tails):
    profile, height = height_profile(Scalars(cusp, tails, 1, 0)), np.linspace(-25, 25, 20_001)
    density = np.exp(profile.log_peak + log_profile(profile.stretch * height, profile.cusp, profile.tails))
    np.testing.assert_allclose(np.trapezoid([density, density * height**2], height), 1, atol=0.02)


def test_the_splines_are_scipys():
    coefficients, position = np.random.default_rng(0).normal(size=9), np.linspace(0.5, 7.5, 50)
    np.testing.assert_allclose(
        basis(position, 9) @ coefficients, BSpline(np.arange(12) - 1.5, coefficients, 2)(position)
    )
    edges, l = np.array([20.0, 50, 170, 190, 340]), np.linspace(21, 339, 50)
    cell, weights = LongitudeKnots(edges).weights(l)
    ours = (coefficients[cell + np.arange(3)[:, None]] * weights).sum(axis=0)
    np.testing.assert_allclose(ours, BSpline(np.pad(edges, 2, "edge"), coefficients[:6], 2)(l))


def test_closer_knots_copy_a_disc():
    vector, fine = np.random.default_rng(0).normal(size=DISC.size), Disc(RadialKnots.spanning(8, 17, 1.1))
    DISC.table(vector)[:] = DISC.table(vector).cumsum(axis=0).cumsum(axis=0) / 10
    copy, radius = fine.converted(DISC, vector), np.linspace(5, 25, 40)
    np.testing.assert_allclose(fine.design_matrix(radius) @ copy, DISC.design_matrix(radius) @ vector, atol=0.03)
    assert fine.scalars(copy) == DISC.scalars(vector) and abs(copy).max() < 1.5 * abs(vector).max()


@given(st.floats(8.5, 13), st.floats(1, 1.9))
def test_the_error_for_what_a_spline_cannot_follow_covers_its_miss_and_spares_a_parabola(onset, power):
    radius, vector = np.linspace(8, 18, 200), np.zeros(DISC.size)
    weights, curve = DISC.knots.weights(radius), (radius - onset).clip(0) ** power
    DISC.table(vector)[:, FIELD.a] = np.linalg.lstsq(weights, curve)[0]
    miss = weights @ DISC.table(vector)[:, FIELD.a] - curve
    assert np.sqrt(DISC.approximation_covariance(vector, radius)[:, FIELD.a, FIELD.a].mean()) > 0.4 * miss.std()
    DISC.table(vector)[:, FIELD.a] = (DISC.knots.places - onset) ** 2
    assert DISC.approximation_covariance(vector, radius).max() < 1e-20


@settings(max_examples=20)
@given(st.sampled_from(Place._fields), st.floats(0.05, 0.4), st.floats(0.6, 0.95))
def test_a_star_could_be_measured_anywhere_within_its_reach_and_nowhere_just_outside(measure, low, high):
    stars = take_subsample(columns_of("distances", np.random.default_rng(1), 3000), CRITERIA).first()[0]
    limits = {measure: tuple(np.quantile(getattr(Place.of(stars, SUN), measure), [low, high]))}
    cuts = Cuts(SUN, {"distance": (0.5, 30)}).tightened(limits)
    stars = stars.take(~cuts.are_broken_by(stars))
    near, far = cuts.distance_range(stars)

    def passes(distance):
        return ~cuts.are_broken_by(stars._replace(log_distance=np.log(distance)))

    assert all(passes(near + share * (far - near)).all() for share in (0.001, 0.3, 0.7, 0.999))
    assert not passes(near * 0.999).any() and not passes(far * 1.001).any()


@settings(max_examples=10)
@given(st.integers(0, 99), st.integers(1, 2999))
def test_a_subsample_is_the_same_in_any_parts_and_favours_far_stars(seed, split):
    columns, selection = columns_of("parallaxes", np.random.default_rng(seed), 3000), Criteria((9, 16), Cuts(SUN), 500)
    parts = ({name: values[rows] for name, values in columns.items()} for rows in (slice(split, None), slice(split)))
    merged, whole = (
        merge_subsamples(*(take_subsample(part, selection) for part in parts)),
        take_subsample(columns, selection),
    )
    np.testing.assert_array_equal(merged.first()[0], whole.first()[0])
    np.testing.assert_array_equal(merged.faintest, whole.faintest)
    every = take_subsample(columns, Criteria((9, 16), Cuts(SUN))).first()[0]
    assert inclusion_probability(every.inverse_distance, merged.first()[1]).sum() == pytest.approx(500, abs=70)
    assert np.median(Stars(*merged.first()[0]).rough_distance) > 1.05 * np.median(every.rough_distance)


def test_sight_lines_through_the_magellanic_clouds_and_the_bar_are_left_out():
    ra, dec = ["5h23m", "0h53m", "17h46m", "5h46m", "5h23m"], [-69.8, -72.8, -29.0, 29.0, -50.0]
    sky = SkyCoord(ra, dec, unit=("hourangle", "deg")).galactic
    columns = {"l": sky.l.deg, "b": sky.b.deg, "parallax": np.full(5, 0.3)}
    kinds, counts, *_ = usable_stars(columns, Criteria((9, 16), Cuts(SUN)))
    assert counts["central"] == 3 and kinds["distance"][0] == pytest.approx(sky.l.deg[3:])
