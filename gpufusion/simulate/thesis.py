"""The simulation study of Zou (2025), section 5.4.

Its equation 5.5 leaves two things open. Table 5.6 is reproduced when the response is built from
the noise-free covariate curve, and the three Fourier functions have a period of twelve months
and unit length over the 39.
"""

from typing import NamedTuple

import numpy as np

from gpufusion.simulate.fields import Grid, Simulation, months, random_fields

_MONTHS, _NOISE_SD, _STEP = 39, 0.1, 0.01


class Scenario(NamedTuple):
    decay: float  # per degree, of all three fields
    precision: float  # likewise
    side: int = 15  # locations along each edge


SCENARIOS = {
    3 * row + column + 1: Scenario(decay, precision)
    for row, decay in enumerate((15.0, 40.0, 300.0))
    for column, precision in enumerate((10.0, 50.0, 100.0))
} | {625: Scenario(9.0, 10.0, side=25)}


def scenario(design: Scenario, rng: np.random.Generator) -> Simulation:
    steps = _STEP * np.arange(design.side)
    grid = Grid(10.5 + steps, 45.5 + steps, np.ones((design.side, design.side), dtype=bool))
    fields = random_fields(rng, grid.points, design.decay, 5) / np.sqrt(design.precision)
    phase = 2 * np.pi * np.arange(1, _MONTHS + 1) / 12
    fourier = np.column_stack(
        [np.ones(_MONTHS), np.sqrt(2) * np.sin(phase), np.sqrt(2) * np.cos(phase)]
    )
    curve = fourier / np.sqrt(_MONTHS) @ fields[:3]
    truth, time = fields[3] + (1 + fields[4]) * curve, months(_MONTHS)
    noise = _NOISE_SD * rng.standard_normal((2, *truth.shape))
    return Simulation(
        grid.label(truth + noise[0], time, "response", "1"),
        grid.label(curve + noise[1], time, "covariate", "1"),
        grid.label(truth, time, "response", "1"),
    )
