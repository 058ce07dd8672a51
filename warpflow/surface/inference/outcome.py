"""How a fit ends: at an optimum, or with a refusal to fit. `results` turns either into what users read."""

from typing import Any, NamedTuple

import numpy as np

from warpflow.surface.inference.census import Census
from warpflow.surface.inference.faults import Fault
from warpflow.surface.inference.optimiser import Convergence
from warpflow.surface.inference.subsample import Subsample
from warpflow.surface.kernel.likelihood import Evaluation
from warpflow.surface.model.disc import Disc
from warpflow.surface.model.model import Model
from warpflow.surface.model.ripples import RipplePrior
from warpflow.surface.model.splines import RadialKnots


class Optimum(NamedTuple):
    """The last evaluation of a fit, which lies within a small step of the peak if the fit converged."""

    subsample: Subsample
    model: Model
    point: Evaluation
    information: np.ndarray
    ripple_prior: RipplePrior
    census: Census
    convergence: Convergence
    #: The optimiser's last guess at the peak. Its step was damped, so even the loosest parameters have sound values.
    vector: np.ndarray


class Refusal(NamedTuple):
    """A sample that was not fitted, because it has too few stars or its measurements cannot be right."""

    subsample: Subsample
    #: The stars in each ring, by their rough distances.
    counts: list[int]
    fault: Fault | None


Outcome = Optimum | Refusal


class Solution(NamedTuple):
    """The part of a finished fit that a fit of similar stars can start from."""

    disc: Disc
    vector: np.ndarray
    ripple_prior: RipplePrior
    stars: int
    #: The `prior_scale` of each factor of the selection function.
    factor_scales: list[float]
    #: Those of `criteria.KINDS` that were fitted.
    kinds: tuple[str, ...]

    def as_plain(self) -> dict[str, Any]:
        plain = {
            "knots": list(self.disc.knots),
            "rim": self.disc.streaming_limit,
            "calm": self.disc.calm_limit,
            "vector": self.vector.tolist(),
        }
        return plain | {
            "ripples": [np.asarray(part).tolist() for part in self.ripple_prior],
            "stars": self.stars,
            "factor_scales": self.factor_scales,
            "kinds": list(self.kinds),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Solution":
        disc = Disc(RadialKnots(*plain["knots"]), plain["rim"], plain["calm"])
        arrays: list[Any] = [np.array(part) for part in plain["ripples"]]
        return cls(
            disc,
            disc.completed(np.array(plain["vector"]), disc.size - len(plain["vector"])),
            RipplePrior(*arrays),
            plain["stars"],
            plain["factor_scales"],
            tuple(plain["kinds"]),
        )
