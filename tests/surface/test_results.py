"""From a fit's optimum to its rings, and to the form in which it is stored."""

import json

import numpy as np
import pytest
from discs import RADIUS, moving_disc, seen, truth
from fits import optimum_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import warpflow
from warpflow.config.analysis import SystematicSettings
from warpflow.surface.inference.evidence import _ROUGHNESSES, _roughness
from warpflow.surface.inference.outcome import Solution
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.extinction import builtin_extinction
from warpflow.surface.model.fields import FIELD, N_FIELDS, N_SCALARS, SCALAR, WARP
from warpflow.surface.model.stars import measured_stars
from warpflow.surface.results.fitted_model import FittedModel
from warpflow.surface.results.posterior import Posterior
from warpflow.surface.results.quantities import RingState, ring_quantities, with_jacobian
from warpflow.surface.results.summary import summarise
from warpflow.surface.results.surface_fit import SurfaceFit
from warpflow.surface.results.systematics import Variation, in_quadrature


@pytest.fixture(scope="module")
def optimum():
    generator = np.random.default_rng(4)
    return optimum_of(seen(moving_disc(generator, 6_000), generator, 0.06))


@given(st.floats(0.5, 40), st.floats(-179.9, 179.9), st.floats(-20, 20), st.floats(-5, 5), st.floats(-0.5, 0.5))
def test_the_formulae_describe_a_ring_of_any_twist(tilt, twist, precession, growth, lopsidedness):
    f = np.linspace(-np.pi, np.pi, 64, endpoint=False)
    terms = np.array([np.sin(f), np.cos(f), 1 + 0 * f, np.sin(2 * f), np.cos(2 * f)]).T

    def coefficients(time):
        phase = np.sin(f - np.radians(twist) - precession * time)
        slope = np.tan(np.radians(tilt)) * np.exp(growth * time) * phase * (1 + lopsidedness * phase)
        return np.linalg.lstsq(terms, slope)[0]

    now, rates = coefficients(0), (coefficients(1e-6) - coefficients(-1e-6)) / 2e-6
    state = np.r_[now[:2], rates[:2], 220, 0.1, now[2:]]
    values, jacobian = with_jacobian(lambda stepped: ring_quantities(RingState(*stepped), 5), state)
    assert values[[0, 1, 4, 5, 6]] == pytest.approx([tilt, twist, precession, growth, lopsidedness], abs=1e-5)
    # A star that circles at 44 km/s/kpc rises as fast on the static kinematic ring as on the moving one.
    rising = terms[:, :2] @ rates[:2] + 44 * (now[0] * np.cos(f) - now[1] * np.sin(f))
    assert 44 * np.tan(np.radians(values[2])) * np.cos(f - np.radians(values[3])) == pytest.approx(rising, abs=1e-5)
    step = 1e-9 * np.arange(1.0, 10)
    moved = np.subtract(*(ring_quantities(RingState(*state + sign * step), 5) for sign in (1, -1))) / 2
    assert jacobian @ step == pytest.approx((moved + 90) % 180 - 90, rel=1e-3, abs=1e-11)


def test_what_the_splines_cannot_follow_adds_to_the_errors_and_to_their_covariance(optimum, monkeypatch):
    variance = np.diag(np.isin(np.arange(N_FIELDS), [FIELD.a, FIELD.b])) * np.radians(0.5) ** 2
    fits = []
    for share in (0, 1):
        monkeypatch.setattr(Disc, "approximation_covariance", lambda *_, share=share: np.array([share * variance] * 7))
        fits.append(summarise(optimum))
    without, added = (np.array([ring.errors.tilt for ring in fit.rings]) for fit in fits)
    np.testing.assert_allclose(added, np.hypot(without, 0.5), rtol=0.01)
    np.testing.assert_allclose(np.diag(fits[1].covariance)[:7], added**2)


def test_overdispersed_motions_widen_the_errors_of_the_motions_alone(optimum):
    fits = [
        summarise(optimum._replace(ripple_prior=optimum.ripple_prior._replace(overdispersion=np.array([1, motions]))))
        for motions in (1.0, 9.0)
    ]
    usual, wide = (fit.rings[4].errors for fit in fits)
    assert wide.tilt == usual.tilt
    assert [wide.precession, wide.v_phi] == pytest.approx([3 * usual.precession, 3 * usual.v_phi], rel=0.1)


def test_the_quoted_errors_hold_the_noise_and_every_prior_but_the_smoothness_of_the_thickness(optimum):
    model, posterior = optimum.model, Posterior(optimum, lopsided=False)
    design = np.zeros((7, model.size))
    design[:, : model.disc.size] = model.disc.design_matrix(np.arange(9.5, 16))[:, FIELD.log_thickness]
    noise, quoted, whole = (np.diag(each) for each in posterior.covariances(design))
    assert (noise < quoted).all() and (quoted < whole).all()


def test_the_warps_roughness_is_weighed_by_the_density_of_its_measurements():
    generator = np.random.default_rng(2)
    root, shape = generator.normal(size=(2, 6, 6))
    information, covariances = 30 * root @ root.T, _ROUGHNESSES[:, None, None] ** 2 * (shape @ shape.T)
    measured = generator.multivariate_normal(np.zeros(6), covariances[3] + np.linalg.inv(information))
    evidence = [multivariate_normal(cov=each + np.linalg.inv(information)).pdf(measured) for each in covariances]
    expected = np.average(_ROUGHNESSES**2, weights=evidence) ** 0.5
    assert _roughness(covariances, information, information @ measured) == pytest.approx(expected)


def test_a_smooth_warp_is_held_smooth_and_a_wavy_one_is_followed(optimum):
    generator = np.random.default_rng(4)
    true = moving_disc(generator, 6_000)
    true["z"] += true["y"] * np.radians(0.6) * np.sin(1.3 * np.hypot(true["x"], true["y"]))
    wavy = optimum_of(seen(true, generator, 0.06, motions=False))
    assert optimum.ripple_prior.warp_roughness < 0.35 < 0.7 < wavy.ripple_prior.warp_roughness
    tilt = np.array([ring.values.tilt for ring in summarise(wavy, checked=False).rings])
    assert abs(tilt - truth()["tilt"] - 0.6 * np.sin(1.3 * RADIUS))[1:].max() < 0.3


def test_a_fit_that_was_stored_before_dust_could_saturate_has_no_saturation(optimum):
    fit, at = summarise(optimum, checked=False), optimum.model.disc.size - N_SCALARS + SCALAR.dust_saturation
    expected = np.where(np.arange(optimum.model.size) == at, 0, fit.fitted.vector)
    earlier = fit.fitted._replace(vector=np.delete(expected, at))
    np.testing.assert_array_equal(FittedModel.from_arrays(earlier.as_arrays()).vector, expected)
    plain = fit.solution._replace(vector=expected[:at]).as_plain()
    np.testing.assert_array_equal(Solution.from_plain(plain).vector, expected[: at + 1])


def test_ripples_that_stand_still_widen_the_prior_of_the_rates(optimum):
    # Stars that pass through a standing ripple rise and fall, and a ring's rates allow for that.
    model, learnt = optimum.model, optimum.ripple_prior
    higher = learnt._replace(covariance=learnt.covariance * np.array([100, 1])[:, None, None, None])
    (rates,) = model.disc.indices(FIELD.a_rate)
    usual, wide = (np.diag(model.prior(each).precision)[rates] for each in (learnt, higher))
    assert (wide < usual).all()


def test_a_stored_fit_comes_back_whole(optimum):
    stored = json.dumps(summarise(optimum).as_plain())
    fit = SurfaceFit.from_plain(json.loads(stored))
    assert json.dumps(fit.as_plain()) == stored
    assert fit.solution.disc == optimum.model.disc and fit.corrugation.height.shape == (60, 60)


def test_no_prior_ties_what_tracers_share_to_what_each_has_alone(optimum):
    model = optimum.model
    shared = np.zeros(model.size, bool)
    shared[model.disc.indices(*WARP)] = shared[model.slices.ripples] = True
    generator = np.random.default_rng(5)
    other = optimum_of(seen(moving_disc(generator, 1_000), generator, parallax_error=0.02)).model.tracer
    ours, theirs = (each.prior(optimum.ripple_prior).precision for each in (model, model.with_tracer(**vars(other))))
    assert not ours[np.ix_(shared, ~shared)].any() and len(ours) != len(theirs)
    ripples = model.size - model.smooth_size
    np.testing.assert_array_equal(ours[-ripples:, -ripples:], theirs[-ripples:, -ripples:])


def test_the_selections_prior_is_narrowed_unless_the_stars_show_a_limit():
    generator = np.random.default_rng(6)
    stars = seen(moving_disc(generator, 30_000), generator, 0.06)
    dust = builtin_extinction()
    measured = measured_stars({name: stars[name].values for name in stars}, None)
    distance = stars["distance"].values * np.exp(0.06 * generator.normal(size=30_000))
    bright = 5 * np.log10(100 * distance) + dust.at(measured, distance) + generator.normal(0, 0.3, 30_000) < 15.5
    whole, limited = (
        optimum_of(each, dust).model.tracer.selection.prior_scale for each in (stars, stars.isel(star=bright))
    )
    assert whole < 0.05 and limited > 0.2


def test_a_rings_rotation_is_the_mean_of_its_streaming_stars():
    generator = np.random.default_rng(7)
    true = moving_disc(generator, 12_000, scale=0.5)
    f = np.arctan2(true["y"], -true["x"])
    true = true.assign(
        {name: true[name] * (1 + 0.04 * np.cos(f) + 0.03 * np.cos(2 * f)) for name in ("vx", "vy", "vz")}
    )
    stars = seen(true, generator, velocities=True)
    outer = (abs(stars["l"] - 180) < 135) & (abs(np.hypot(true["x"], true["y"]) - 12) < 1)
    v_phi = (true["vx"] * np.sin(f) + true["vy"] * np.cos(f)).where(outer).mean().item()
    assert warpflow.fit_surface(stars, [11, 13])["v_phi"].item() == pytest.approx(v_phi, abs=1.2)


def test_a_shift_of_the_twist_across_180_degrees_counts_as_the_short_way_round():
    columns = in_quadrature(["dust"], [Variation("dust", 0.3)], np.full((1, 3, 1), 358.0))
    assert columns["twist_systematic"] == pytest.approx(2) and columns["precession_systematic"] == 358


def test_the_zero_points_shift_has_the_sign_and_size_that_a_new_fit_shows():
    generator = np.random.default_rng(4)
    stars = seen(moving_disc(generator, 6_000), generator, parallax_error=0.015)
    rings = warpflow.fit_disc(stars).rings
    again = warpflow.fit_surface(stars.assign(parallax=stars["parallax"] + SystematicSettings().parallax_zero_point))
    shift, refitted = rings["tilt_shift_parallax_zero_point"][3:], (again["tilt"] - rings["tilt"])[3:]
    assert (abs(refitted) > 0.1).all()
    np.testing.assert_allclose(shift, refitted, rtol=0.25)
