"""The climb, on a likelihood whose peak is known."""

import numpy as np
import pytest

from warpflow.surface.climb import Climb, Goal, Prior
from warpflow.surface.likelihood import Pass


@pytest.mark.parametrize("steepness", [4.0, 10.0])
def test_a_climb_whose_history_leads_into_a_wall_still_finds_the_peak(steepness):
    def at(vector):
        wall = np.exp(steepness * vector)
        return Pass(vector, 100 * (vector - wall / steepness).sum(), 100 * (1 - wall))

    prior, goal = Prior(np.zeros(1), np.zeros((1, 1)), np.ones(1)), Goal(np.eye(1), 0.1, 0.1)
    history = ((np.ones(1), np.full(1, 35.0)),)
    climb = Climb(at(np.full(1, -1.0)), np.full((1, 1), 35.0), prior, goal, 0.3, history=history)
    for _ in range(12):
        climb = climb.after(at(climb.next_vector))
    assert climb.next_vector == pytest.approx(0, abs=0.01)
