"""From the likelihood's peak to each ring's values, errors and status, and to the maps of the ripples."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from warpflow.notes import Note, note_attributes
from warpflow.surface.draws import Draw, describe_draw
from warpflow.surface.face import face_grid
from warpflow.surface.likelihood import Each, Pass
from warpflow.surface.model import AT, FIELD, FIELDS, SHARED, WAVES, Fields, waves
from warpflow.surface.ripples import LOPSIDED, POWER, Ripples
from warpflow.surface.setting import Setting
from warpflow.surface.stars import Selection, Stars
from warpflow.verdicts import LEAST_STARS, SIGNIFICANT, TRUSTED, Findings, describe_doubts, judge

MODELS = ("rings", "lopsided")
QUANTITIES = (
    "tilt", "twist", "tilt_kinematic", "twist_kinematic", "precession", "growth", "lopsidedness", "v_phi", "thickness",
)  # fmt: skip
FROM_MOTIONS = ("tilt_kinematic", "twist_kinematic", "precession", "growth", "v_phi")
FROM_A_TILT = ("twist", "precession", "growth", "lopsidedness")
COVARYING = ("tilt", "twist", "precession")
#: The fields that are reported. Their smoothness is taken on trust, and every other prior adds to the errors.
_REPORTED = (FIELD.a, FIELD.b, FIELD.a_rate, FIELD.b_rate, FIELD.rotation, FIELD.thickness)
#: The most by which a narrow range of azimuth may raise an error over that of a whole ring.
_NARROW = 5.0
#: With errors widened by more than this, the model is so far from the stars that its bias can pass them.
_POOR_FIT = 2.0
_SECTORS = 72
_AZIMUTHS = (np.arange(_SECTORS) + 0.5) * (2 * np.pi / _SECTORS) - np.pi


class Tally(NamedTuple):
    """Of each ring: its stars in sectors of azimuth, those with proper motions, and the expected strays."""

    sectors: np.ndarray
    moving: np.ndarray
    strays: np.ndarray

    @classmethod
    def of(cls, stars: Stars, each: Each, selection: Selection) -> "Tally":
        # A star with only a parallax belongs to the ring where the fit puts it.
        x, y, z = stars.position(each.distance if stars.by_parallax else stars.rough_distance, selection.sun)
        rings, ring = (
            len(selection.radius),
            np.searchsorted(selection.radius_bins, np.sqrt(x * x + y * y + z * z), "right"),
        )
        sector = (np.nan_to_num(np.arctan2(y, -x) / (2 * np.pi) + 0.5) * _SECTORS).astype(np.intp) % _SECTORS
        sectors = np.bincount(ring * _SECTORS + sector, minlength=(rings + 2) * _SECTORS).reshape(-1, _SECTORS)
        moving, strays = (
            np.bincount(ring, it, rings + 2) for it in (np.isfinite(stars.pm_l_cosb + stars.pm_b), each.stray)
        )
        return cls(sectors[1:-1], moving[1:-1], strays[1:-1])


def quantities(fields: np.ndarray, radius: Any) -> np.ndarray:
    """From the fields as (field, ...), followed by any offset and second harmonic of z / R. They may be complex, for
    the sake of their derivatives."""
    at, (offset, sin2, cos2) = Fields(*fields[:FIELDS]), fields[FIELDS:] if len(fields) > FIELDS else (0, 0, 0)
    a, b, omega = at.a, at.b, at.rotation / radius
    square = a * a + b * b

    def angles(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.sqrt(a * a + b * b)
        return np.arctan(size) * (180 / np.pi), 2 * np.arctan(-b / (size + a)) * (180 / np.pi)

    # At the ring's highest point, sin 2f = 2ab / square and cos 2f = (b^2 - a^2) / square.
    even = offset + (2 * a * b * sin2 + (b * b - a * a) * cos2) / square
    return np.array([
        *angles(a, b), *angles(a + at.b_rate / omega, b - at.a_rate / omega),
        (b * at.a_rate - a * at.b_rate) / square, (a * at.a_rate + b * at.b_rate) / square,
        even / np.sqrt(square), at.rotation, np.exp(at.thickness),
    ])  # fmt: skip


def _is_narrow(sectors: np.ndarray, lopsided: bool) -> bool:
    """Whether the height at 90 degrees from the Sun is a far extrapolation."""
    f = np.append(_AZIMUTHS, [-np.pi / 2, np.pi / 2])
    terms = np.vstack([np.sin(f), np.cos(f), waves(f).T[LOPSIDED[: len(LOPSIDED) * lopsided]]])
    seen, sides = terms[:, :-2], terms[:, -2:]
    variance = sides.T @ np.linalg.solve(seen * sectors @ seen.T / sectors.sum() + 1e-12 * np.eye(len(terms)), sides)
    return bool(np.trace(variance) / 2 > _NARROW**2 * len(terms))


def no_ring(status: str, n_stars: int) -> dict[str, Any]:
    names = [*(name + suffix for name in QUANTITIES for suffix in ("", "_error")), "ripple_height", "ripple_velocity"]
    return {"n_stars": n_stars, **dict.fromkeys(names, np.nan), "trusted": False, "status": status}


def _too_few(count: int) -> dict[str, Any]:
    return no_ring("too_few_stars" if count else "empty", count)


def no_fit(draw: Draw, counts: list[int], motion_fault: str | None) -> dict[str, Any]:
    rings = [no_ring("wrong_motions", count) if motion_fault and count else _too_few(count) for count in counts]
    notes = describe_draw(draw) + [Note.warning(motion_fault or "")] * bool(motion_fault)
    return {"rings": dict.fromkeys(MODELS, rings), "solution": None, **note_attributes(notes)}


class Posterior:
    """The Gaussian about a pass near the peak, under one model's prior."""

    def __init__(
        self, setting: Setting, point: Pass, information: np.ndarray, ripples: Ripples, lopsided: bool
    ) -> None:
        self.setting, self.ripples, self.lopsided, self._information = setting, ripples, lopsided, information
        prior = ripples.prior(setting, lopsided)
        self._penalty, self._factor = (
            prior.penalty,
            cho_factor(information + prior.penalty, lower=True, check_finite=False),
        )
        self.vector = point.vector + self.solve(point.gradient - prior.penalty @ (point.vector - prior.usual))

    def solve(self, right: np.ndarray) -> np.ndarray:
        return cho_solve(self._factor, right, check_finite=False)

    def covariances(self, picking: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of some sums of the parameters: from the stars' noise alone; with the ripples and all that is not reported,
        which is what we quote; and with every prior."""
        response = self.solve(picking.T)
        whole, strain = picking @ response, self._penalty @ response
        quoted = whole.copy()
        for rows in self.setting.disc.places(*_REPORTED):
            quoted -= strain[rows].T @ np.linalg.solve(self.setting.penalty[np.ix_(rows, rows)], strain[rows])
        return whole - response.T @ strain, quoted, whole

    def ripple_covariance(self) -> np.ndarray:
        """As (height or velocity, coefficient, coefficient). The factor's last corner is the ripples'."""
        own = self.setting.slices.ripples
        root = solve_triangular(self._factor[0][own, own], np.eye(own.stop - own.start), lower=True, check_finite=False)
        return np.array([half.T @ half for half in np.hsplit(root, 2)]) * self.ripples.excess[:, None, None]

    def ripple_sizes(self, radius: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """The expected rms round each whole ring, as (height or velocity, ring)."""
        weights, knots = self.setting.disc.knots.weights(radius), self.setting.disc.knots.size
        own = np.einsum("fkwjw->fwkj", covariance.reshape(2, knots, WAVES, knots, WAVES))
        squares = (weights @ self.setting.ripples(self.vector)) ** 2 + np.vecdot(weights @ own, weights).swapaxes(1, 2)
        return np.sqrt(squares @ np.where(self.lopsided & np.isin(np.arange(WAVES), LOPSIDED), 0, POWER))

    def picking(self, radius: np.ndarray, sectors: np.ndarray) -> np.ndarray:
        """What gives the argument of `quantities`, as (ring, field, parameter)."""
        setting, disc = self.setting, self.setting.disc
        picking = np.zeros((len(radius), FIELDS + len(LOPSIDED), len(self.vector)))
        picking[:, :FIELDS, : disc.size] = disc.picking(radius)
        for at, places in enumerate(setting.ripples(np.arange(len(self.vector)))[0].T[LOPSIDED]):
            picking[:, FIELDS + at, places] = disc.knots.weights(radius) / radius[:, None]
        # A ring's rotation is the mean over its stars.
        for harmonic, field in ((1, FIELD.faster_1), (2, FIELD.faster_2)):
            mean = sectors @ (np.cos(harmonic * _AZIMUTHS) - 1) / np.maximum(sectors.sum(axis=1), 1)
            picking[:, FIELD.rotation] += mean[:, None] * picking[:, field]
        return picking


def _rings(
    posterior: Posterior, selection: Selection, tally: Tally, converged: bool, ripples: np.ndarray
) -> tuple[list[dict[str, Any]], np.ndarray]:
    """Each ring's columns, with its `fields` and their `field_errors` from noise; and the covariance of COVARYING."""
    radius, lopsided = selection.radius, posterior.lopsided
    picking, sizes = posterior.picking(radius, tally.sectors), posterior.ripple_sizes(radius, ripples)
    fields, shape = picking @ posterior.vector, picking.shape[:2]
    noise, quoted, whole = (each.reshape(*shape, *shape) for each in posterior.covariances(np.concatenate(picking)))
    with np.errstate(all="ignore"):
        values = quantities(fields.T, radius)
        slopes = quantities(fields.T[..., None] + 1e-20j * np.eye(shape[1])[:, None], radius[:, None]).imag / 1e-20
    heights, motions = np.sqrt(posterior.ripples.excess)
    widening = dict.fromkeys(FROM_MOTIONS, motions) | dict.fromkeys(("precession", "growth"), max(heights, motions))
    widened = slopes * np.array([widening.get(name, heights) for name in QUANTITIES])[:, None, None]
    covariance = np.einsum("qrf,rfsg,psg->qrps", widened, quoted, widened, optimize=True)
    unfollowed, own = posterior.setting.disc.unfollowed(posterior.vector, radius), slopes[..., :FIELDS]
    np.einsum("qrpr->qpr", covariance)[:] += np.einsum("qrf,rfg,prg->qpr", own, unfollowed, own)
    rings, pole = [], np.ix_([FIELD.a, FIELD.b], [FIELD.a, FIELD.b])
    roughest = sizes[0, tally.sectors.sum(axis=1) >= LEAST_STARS].max(initial=0)
    for ring, (sectors, moving, strays) in enumerate(zip(*tally, strict=True)):
        count, at = int(sectors.sum()), Fields(*fields[ring, :FIELDS].tolist())
        if count < LEAST_STARS or (lopsided and _is_narrow(sectors, True)):
            rings.append(_too_few(count) if count < LEAST_STARS else no_ring("narrow_azimuth", count))
            continue
        tilt, motionless = np.array([at.a, at.b]), np.nan if moving < LEAST_STARS else 0.0
        significance = np.sqrt(tilt @ np.linalg.pinv(quoted[ring, :, ring][pole]) @ tilt) / heights
        # In degrees, which a steep ring's slope overstates.
        looseness = np.degrees(heights * np.sqrt(np.linalg.eigvalsh(whole[ring, :, ring][pole])[-1])) / (
            1 + tilt @ tilt
        )
        status = judge(Findings(
            converged, radius[ring], np.exp(at.thickness), at.rotation + motionless, np.exp(at.sigma_w) + motionless,
            strays / count, _is_narrow(sectors, False), looseness, roughest, significance,
        ))  # fmt: skip
        described = no_ring(status, count) | {"trusted": status in TRUSTED}
        lacking = [*FROM_MOTIONS * bool(motionless), *FROM_A_TILT * (not significance > SIGNIFICANT)]
        for index, name in enumerate(QUANTITIES):
            if converged and name not in lacking and (lopsided or name != "lopsidedness"):
                error = min(np.sqrt(abs(covariance[index, ring, index, ring])), 180 if "twist" in name else np.inf)
                described |= {name: float(values[index, ring]), f"{name}_error": float(error)}
        if converged:
            described |= {"ripple_height": float(sizes[0, ring]), "ripple_velocity": float(sizes[1, ring] + motionless)}
            errors = np.sqrt(np.abs(np.diag(noise[ring, :, ring])))
            described |= {"fields": list(at), "field_errors": errors[:FIELDS].tolist()}
        rings.append(described)
    chosen = [QUANTITIES.index(name) for name in COVARYING]
    known = np.array([[0 * ring[name] for ring in rings] for name in COVARYING]).ravel()
    return rings, covariance[chosen][:, :, chosen].reshape(len(known), -1) + known + known[:, None]


def _corrugation(posterior: Posterior, selection: Selection, covariance: np.ndarray, moves: bool) -> dict[str, Any]:
    axis, setting = face_grid(selection.radius_bins), posterior.setting
    x, y = np.meshgrid(axis, axis)
    inside = (np.hypot(x, y) >= selection.radius_bins[0]) & (np.hypot(x, y) < selection.radius_bins[-1])
    weights, around = setting.disc.knots.weights(np.hypot(x, y)[inside]), waves(np.arctan2(y, -x)[inside])
    design, maps = (
        (weights[:, :, None] * around[:, None]).reshape(len(weights), -1),
        {"x": axis.tolist(), "y": axis.tolist()},
    )
    for field, name in enumerate(("height", "vertical_velocity")):
        prior = np.vecdot(weights @ posterior.ripples.covariance[field, :WAVES], weights).T
        prior *= posterior.ripples.excess[field]
        parts = {
            "": design @ setting.ripples(posterior.vector)[field].ravel(),
            "_error": np.sqrt(np.vecdot(design @ covariance[field], design)),
            "_prior": np.sqrt(np.vecdot(prior, around**2)),
        }
        for suffix, values in parts.items():
            face = np.full(x.shape, np.nan)
            face[inside] = values.round(5) if moves or not field else np.nan
            maps[name + suffix] = face.tolist()
    return maps


def describe_fit(posteriors: dict[str, Posterior], draw: Draw, tally: Tally, converged: bool) -> dict[str, Any]:
    """The plain fit: `rings` for each model, the notes, and the `covariance`, `corrugation` and `dust` of the first."""
    selection, first = draw.selection, posteriors[MODELS[0]]
    spreads = {model: posterior.ripple_covariance() for model, posterior in posteriors.items()}
    found = {model: _rings(each, selection, tally, converged, spreads[model]) for model, each in posteriors.items()}
    (rings, covariance), setting = found[MODELS[0]], first.setting
    notes = [*describe_draw(draw, tally.sectors.sum(axis=1)), *describe_doubts(rings, selection.radius.tolist())]
    if setting.dust.flat:
        notes.append(Note.warning(f"the dust map {setting.dust.flat}. That can bias a tilt by tenths of a degree."))
    if converged and (widening := first.ripples.shown_excess.max() ** 0.5) > _POOR_FIT:
        why = f"the stars scatter about the surface {widening:.0f} times as much as noise and ripples explain"
        advice = "Check the dust and the cuts, and see whether a narrower sample agrees."
        notes.append(Note.warning(f"{why}. The errors are widened, but a ring can still be several off. {advice}"))
    fit = {"rings": {model: each[0] for model, each in found.items()}, **note_attributes(notes)}
    if not converged:
        return fit
    at = setting.disc.size - SHARED + AT.dust_scale
    scale, error = first.vector[at], np.sqrt(first.solve(np.eye(1, len(first.vector), at)[0])[at])
    dust = {"source": setting.dust.source, "scale": float(scale), "scale_error": float(error)}
    return fit | {
        "covariance": covariance.tolist(),
        "corrugation": _corrugation(first, selection, spreads[MODELS[0]], tally.moving.max() >= LEAST_STARS),
        "dust": dust | setting.dust.picture(draw.first()[0], scale),
    }
