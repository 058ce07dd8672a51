"""A whole fitted model, which can say what it makes of any star, and the arrays in which a run stores it."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from warpflow.gaia.sun import Sun
from warpflow.surface.model.criteria import Criteria
from warpflow.surface.model.cuts import Cuts
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.extinction import Extinction
from warpflow.surface.model.factors import Factor, Factors
from warpflow.surface.model.magnitude_offset import MagnitudeOffset
from warpflow.surface.model.model import Model, Quadrature
from warpflow.surface.model.ripples import RipplePrior
from warpflow.surface.model.selection import DistanceSelection, ParallaxSelection
from warpflow.surface.model.sightline import Nodes
from warpflow.surface.model.soft_cut import SoftCut
from warpflow.surface.model.splines import EvenKnots, LongitudeKnots, RadialKnots
from warpflow.surface.model.tracer import Tracer


class FittedModel(NamedTuple):
    model: Model
    #: The posterior's peak.
    vector: np.ndarray
    ripple_prior: RipplePrior
    #: The stars that were fitted are of these kinds, pass these criteria, and enter a subsample at this threshold.
    criteria: Criteria
    kinds: tuple[str, ...]
    threshold: float

    def as_arrays(self) -> dict[str, np.ndarray]:
        """Return its arrays by their paths in the tree of its parts, and under "model" the rest as JSON."""
        arrays: dict[str, np.ndarray] = {}
        return {"model": np.array(json.dumps(_flattened(self, "model", arrays)))} | arrays

    @staticmethod
    def from_arrays(arrays: Mapping[str, np.ndarray]) -> "FittedModel":
        stored: FittedModel = _rebuilt(json.loads(arrays["model"].item()), arrays)
        model, vector = stored.model, stored.vector
        return stored._replace(vector=model.disc.completed(vector, model.size - len(vector)))


#: These names, and those of their fields, are stored. So to rename one needs a migration.
_PARTS = (
    FittedModel, Model, Disc, RadialKnots, Tracer, DistanceSelection, ParallaxSelection, EvenKnots, LongitudeKnots,
    Cuts, SoftCut, Sun, MagnitudeOffset, Extinction, Factors, Factor, Quadrature, Nodes, RipplePrior, Criteria,
)  # fmt: skip


def _flattened(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[path] = value
        return {"array": path}
    if isinstance(value, _PARTS):
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields  # type: ignore[union-attr]
        return {"part": type(value).__name__, "of": _flattened({it: getattr(value, it) for it in names}, path, arrays)}
    if isinstance(value, Mapping):
        return {"mapping": {name: _flattened(each, f"{path}.{name}", arrays) for name, each in value.items()}}
    if isinstance(value, tuple):
        return [_flattened(each, f"{path}.{at}", arrays) for at, each in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _rebuilt(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match tree:
        case {"array": path}:
            return arrays[path]
        case {"part": name, "of": parts}:
            return {part.__name__: part for part in _PARTS}[name](**_rebuilt(parts, arrays))
        case {"mapping": parts}:
            return {name: _rebuilt(each, arrays) for name, each in parts.items()}
        case list():
            return tuple(_rebuilt(each, arrays) for each in tree)
    return tree
