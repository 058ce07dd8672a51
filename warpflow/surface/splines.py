"""Quadratic B-splines: along the radius for the disc, and evenly spaced along anything else."""

import math
from typing import NamedTuple

import numpy as np


def basis(position: np.ndarray, knots: int) -> np.ndarray:
    """The weights, as (positions, knots), at positions counted in knots."""
    apart = np.abs(np.asarray(position)[..., None] - np.arange(knots))
    return 0.5 * np.maximum(1.5 - apart, 0) ** 2 - 1.5 * np.maximum(0.5 - apart, 0) ** 2


def roughness(knots: int, order: int, size: float | np.ndarray) -> np.ndarray:
    """The precision matrix of coefficients whose differences of this order are about `size`."""
    differences = np.diff(np.eye(knots), order, axis=0) / np.reshape(size, (-1, 1))
    return differences.T @ differences


class EvenKnots(NamedTuple):
    """A spline that keeps its end values outside its range."""

    low: float
    spacing: float
    size: int

    @classmethod
    def spanning(cls, low: float, high: float, spacing: float) -> "EvenKnots":
        return cls(float(low), float(spacing), max(math.ceil((high - low) / spacing), 1) + 2)

    def weights(self, values: np.ndarray) -> np.ndarray:
        return basis(np.clip(0.5 + (values - self.low) / self.spacing, 0.5, self.size - 1.5), self.size)

    def nonzero(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The three knots that each value feels, and their weights, as (3, ...)."""
        position = np.clip(0.5 + (values - self.low) / self.spacing, 0.5, self.size - 1.5)
        middle = np.minimum(np.floor(position + 0.5), self.size - 2)
        past, knots = position - middle, np.add.outer([-1, 0, 1], middle.astype(np.intp))
        return knots, np.array([0.5 * (0.5 - past) ** 2, 0.75 - past**2, 0.5 * (0.5 + past) ** 2])

    @property
    def places(self) -> np.ndarray:
        return self.low + (np.arange(self.size) - 0.5) * self.spacing


class Cells(NamedTuple):
    """A spline in longitude. A place in cell i feels the knots i, i + 1 and i + 2."""

    edges: np.ndarray

    @property
    def size(self) -> int:
        return len(self.edges) + 1

    def weights(self, l: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each place's cell, and the weights of its knots as (3, places)."""
        cell, l = np.searchsorted(self.edges[1:-1], l), l.clip(self.edges[0], self.edges[-1])
        before, start, end, after = np.pad(self.edges, 1, "edge")[cell + np.arange(4)[:, None]]
        low, high = (end - l) ** 2 / (end - before), (l - start) ** 2 / (after - start)
        return cell, np.array([low, end - start - low - high, high]) / (end - start)


class RadialKnots(NamedTuple):
    """Even knots from `low` to `high` kpc. The rest of the Galaxy is squeezed into a few more on either side."""

    low: float
    high: float
    spacing: float
    #: The lengths, in kpc, into which all smaller and all larger radii are squeezed.
    inside: float
    outside: float

    @classmethod
    def spanning(cls, low: float, high: float, spacing: float) -> "RadialKnots":
        spacing = (high - low) / max(round((high - low) / spacing), 1)
        return cls(low, high, spacing, 2 * spacing, math.ceil(7 / spacing) * spacing)

    @property
    def size(self) -> int:
        return round((self.inside + self.high - self.low + self.outside) / self.spacing) + 2

    def position(self, radius: np.ndarray) -> np.ndarray:
        below, above = np.maximum(self.low - radius, 0), np.maximum(radius - self.high, 0)
        squeezed = np.clip(radius, self.low, self.high) - below / (1 + below / self.inside)
        squeezed += above / (1 + above / self.outside)
        return 0.5 + (squeezed - self.low + self.inside) / self.spacing

    def weights(self, radius: np.ndarray) -> np.ndarray:
        return basis(self.position(radius), self.size)

    @property
    def places(self) -> np.ndarray:
        """Where the knots would be, in kpc, if none were squeezed."""
        return self.low - self.inside + (np.arange(self.size) - 0.5) * self.spacing

    @property
    def per_kpc(self) -> np.ndarray:
        """How many knots a kpc spans, at each knot."""
        below, above = (self.low - self.places) / self.inside, (self.places - self.high) / self.outside
        return (1 - np.maximum(below, above).clip(0, 1)) ** 2 / self.spacing

    def evenly(self, run: int) -> np.ndarray:
        """Which runs of so many knots all reach into the even part."""
        is_even = (self.places > self.low - self.spacing) & (self.places < self.high + self.spacing)
        return np.convolve(is_even, np.ones(run), "valid") == run
