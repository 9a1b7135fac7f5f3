"""Fields with a closed form. Each takes a point of the unit box, and returns (n,) or (n, t).

The defaults were chosen while looking at ``DEVELOPMENT``, and without looking at ``HELD_OUT``.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfc

Values = NDArray[np.float64]
LINE = np.linspace(0, 1, 80)
PLACE, TIME = LINE[:, None], np.linspace(0.1, 1, 10)


class ClosedForm(NamedTuple):
    """A function of d parameters, the size or the grid of its design, and its subspaces' dimension or 0."""

    function: Callable[[Values], Values]
    d: int
    design: int | tuple[int, ...]
    k: int


def _noise(p: Values, shape: tuple[int, ...]) -> Values:
    return np.random.default_rng(zlib.crc32(p.tobytes())).standard_normal(shape)


def _leading_modes(matrix: Values, count: int) -> Values:
    """The lowest eigenvectors, weighted so that they are also the leading singular vectors."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors[:, :count] / (1 + values[:count] - values[0])) @ vectors[::7, :count].T


def travelling_front(p: Values) -> Values:
    return np.tanh((PLACE - 0.2 - (0.2 + 0.4 * p[0]) * TIME) / (0.04 + 0.08 * p[1]))


def damped_oscillator(p: Values) -> Values:
    return (1 + p[2]) * np.exp(-(0.5 + 3 * p[0]) * LINE) * np.cos((6 + 8 * p[1]) * LINE)


def pollutant_spill(p: Values) -> Values:
    mass, diffusion, place, start = 7 + 6 * p[0], 0.02 + 0.1 * p[1], 0.01 + 3 * p[2], 30.01 + 0.285 * p[3]
    s, t = 3 * PLACE, 60 * TIME
    later = np.maximum(t - start, 1e-9)
    first = np.exp(-(s**2) / (4 * diffusion * t)) / np.sqrt(diffusion * t)
    return mass * (first + np.exp(-((s - place) ** 2) / (4 * diffusion * later)) / np.sqrt(diffusion * later))


def noisy_pulse(p: Values) -> Values:
    pulse = np.exp(-((PLACE - 0.3 - 0.3 * p[0] * TIME) ** 2) / (0.02 + 0.03 * p[1]))
    return pulse + 0.01 * _noise(p, pulse.shape)


def yielding_bar(p: Values) -> Values:
    strain, limit = LINE * (0.5 + p[0]), 0.3 + 0.5 * p[1]
    return np.minimum(strain, limit) + 0.2 * p[2] * np.maximum(strain - limit, 0)


def two_of_eight_parameters(p: Values) -> Values:
    return np.sin(3 * LINE * (1 + p[0]) + 2 * p[1]) + 0.05 * np.cos(5 * LINE + p[2:].sum())


def avoided_crossing(p: Values) -> Values:
    angle = np.arctan((p[0] - 0.55) / 0.03) / 2
    modes = np.sin(np.pi * PLACE * np.arange(1, 5) * (1 + 0.1 * p[0]))
    turning = np.cos(angle) * modes[:, 1] + np.sin(angle) * modes[:, 2]
    return np.c_[2 * modes[:, 0], turning]


def moving_bump(p: Values) -> Values:
    return np.exp(-(((PLACE - 0.3 - 0.4 * p[0] * TIME) / 0.25) ** 2)) + 0.3 * np.sin(3 * PLACE * (1 + p[1]))


def potential_well(p: Values) -> Values:
    laplacian = 2 * np.eye(80) - np.eye(80, k=1) - np.eye(80, k=-1)
    well = (200 + 600 * p[1]) * (LINE - 0.35 - 0.3 * p[0]) ** 2
    return _leading_modes(640 * laplacian + np.diag(well), 3)


def boundary_layer(p: Values) -> Values:
    thickness = 10 ** (-2 + 1.5 * p[0])
    return np.expm1(-LINE / thickness) / np.expm1(-1 / thickness)


DEVELOPMENT = [
    ClosedForm(travelling_front, 2, 20, 3),
    ClosedForm(damped_oscillator, 3, 30, 0),
    ClosedForm(pollutant_spill, 4, 40, 2),
    ClosedForm(noisy_pulse, 2, 25, 2),
    ClosedForm(yielding_bar, 3, 30, 0),
    ClosedForm(two_of_eight_parameters, 8, 40, 0),
    ClosedForm(avoided_crossing, 1, (14,), 2),
    ClosedForm(moving_bump, 2, (8, 3), 2),
    ClosedForm(potential_well, 2, 12, 3),
    ClosedForm(boundary_layer, 1, 8, 0),
]


def logistic_growth(p: Values) -> Values:
    return (1 + p[2]) / (1 + np.exp(-(6 + 10 * p[0]) * (LINE - 0.3 - 0.4 * p[1])))


def tracer_column(p: Values) -> Values:
    speed, dispersion = 0.3 + 0.6 * p[0], 10 ** (-2.3 + p[1])
    return np.exp(-p[2] * TIME) * erfc((PLACE - speed * TIME) / np.sqrt(4 * dispersion * TIME))


def resonance(p: Values) -> Values:
    frequency = 2 * LINE / (0.8 + 0.4 * p[0])
    return 1 / np.hypot(1 - frequency**2, (0.15 + 0.4 * p[1]) * frequency)


def black_body(p: Values) -> Values:
    wavelength = 0.2 + 3 * LINE
    return (0.5 + 0.5 * p[1]) / wavelength**5 / np.expm1(14.4 / (wavelength * (3 + 4 * p[0])))


def spring_chain(p: Values) -> Values:
    springs = 1 + 3 * p[0] * LINE + 4 * p[1] * np.exp(-(((LINE - p[2]) / 0.2) ** 2))
    difference = np.eye(80) - np.eye(80, k=-1)
    return _leading_modes(600 * difference.T @ (springs[:, None] * difference), 4)


def plucked_string(p: Values) -> Values:
    order = np.arange(1, 13)[:, None, None]
    amplitudes = np.sin(np.pi * order * (0.2 + 0.3 * p[0])) / order**2 * np.exp(-p[1] * order * TIME)
    return (amplitudes * np.sin(np.pi * order * PLACE) * np.cos(2 * order * TIME)).sum(0)


def counted_decay(p: Values) -> Values:
    rate = 500 * (np.exp(-(1 + 4 * p[0]) * LINE) + p[1] * np.exp(-(((LINE - 0.3 - 0.4 * p[2]) / 0.15) ** 2)))
    return rate + np.sqrt(rate) * _noise(p, rate.shape)


def three_sources(p: Values) -> Values:
    centres, widths = 0.15 + 0.25 * np.arange(3) + 0.15 * p[:3], 0.01 + 0.02 * p[3:]
    return sum(np.exp(-((PLACE - c) ** 2) / (w + 0.05 * TIME)) for c, w in zip(centres, widths, strict=True))


def cooling_fin(p: Values) -> Values:
    number = (0.5 + 6 * p[0]) * (0.5 + TIME)
    return np.cosh(number * (1 - PLACE)) / np.cosh(number)


def sheared_wave(p: Values) -> Values:
    return np.sin(5 * PLACE + 2 * TIME * (1 + p[0]) + p[1] * PLACE**2 * TIME) * np.exp(-p[2] * PLACE * TIME)


HELD_OUT = [
    ClosedForm(logistic_growth, 3, 24, 0),
    ClosedForm(tracer_column, 3, (4, 3, 3), 3),
    ClosedForm(resonance, 2, 18, 0),
    ClosedForm(black_body, 2, (5, 4), 0),
    ClosedForm(spring_chain, 3, 22, 3),
    ClosedForm(plucked_string, 2, (5, 5), 3),
    ClosedForm(counted_decay, 3, 36, 0),
    ClosedForm(three_sources, 6, 50, 2),
    ClosedForm(cooling_fin, 1, 6, 2),
    ClosedForm(sheared_wave, 3, 16, 2),
]
