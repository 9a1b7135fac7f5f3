"""The uncertain inputs of ``sensitivity`` and ``propagate``: reading them, and drawing points from them."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc
from torch import Tensor
from torch.distributions import Distribution

from gps_torch.inputs import MOST_DRAWS, as_number, check_count
from gps_torch.models import Model
from gps_torch.models.calibration.constants import MARGIN

Values = NDArray[np.float64]

SAMPLES = 4096
"""The default number of samples. It puts a Sobol index of a smooth function within about 0.005."""

TABLE_SIZE = 2**18
"""A distribution that has no inverse CDF is replaced by the quantiles of this many draws."""


def parameter_names(model: Model) -> tuple[str, ...]:
    """The names of the training points' columns, or else x[0], x[1] and so on."""
    return model.parameter_names or tuple(f"x[{j}]" for j in range(model.train_inputs[0].shape[1]))


def is_distribution(value: object) -> bool:
    """Whether it is one of SciPy's, in the old or the new style, or one of PyTorch's or Pyro's."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def is_sample(inputs: Any) -> bool:
    """Whether the inputs are points, as opposed to a distribution for each parameter."""
    entries = inputs.values() if isinstance(inputs, Mapping) else inputs
    entries = entries if isinstance(inputs, Mapping | list | tuple) else [inputs]
    return not any(entry is None or is_distribution(entry) for entry in entries)


class Marginals:
    """Independent parameters, drawn by scrambled Sobol points through their inverse CDFs.

    Attributes:
        count: The number of samples, rounded up to a power of 2, at which Sobol points are balanced.
    """

    def __init__(self, model: Model, inputs: Any, samples: int, seed: int) -> None:
        self.count = 2 ** (check_count(samples, "samples", 16, MOST_DRAWS) - 1).bit_length()
        self._seed, self._names = check_count(seed, "seed", 0), parameter_names(model)
        self._device = model.device
        low, high = (ends.tolist() for ends in model.used_points.detach().aminmax(dim=0))
        entries = zip(_by_position(model, inputs), self._names, low, high, strict=True)
        self._inverses = [_inverse_cdf(*entry) for entry in entries]
        warn_if_outside(model, next(self.blocks(1024))[0])

    def blocks(self, size: int, copies: int = 1) -> Iterator[Tensor]:
        """The same points at each call, as independent ``copies``, (copies, size, d) at a time.

        ``size`` is a power of 2.
        """
        d, size = len(self._names), min(size, self.count)
        sequence = qmc.Sobol(copies * d, bits=30, seed=self._seed)
        for _ in range(self.count // size):
            unit = (sequence.random(size) + 2.0**-31).reshape(size, copies, d).T  # Never 0 or 1.
            points = np.stack([self._column(j, unit[j].ravel()) for j in range(d)], -1)
            yield torch.as_tensor(points.reshape(copies, size, d), device=self._device)

    def _column(self, j: int, levels: Values) -> Values:
        try:
            values = np.asarray(self._inverses[j](levels), np.float64)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The distribution of {self._names[j]} cannot be drawn from: {error}") from error
        if values.shape != levels.shape or not np.isfinite(values).all():
            raise ValueError(
                f"The distribution of {self._names[j]} must draw one finite number. Check its arguments."
            )
        return values


class Sample:
    """Points that the user drew, which may be correlated. It stands in for :class:`Marginals`."""

    def __init__(self, model: Model, inputs: Any) -> None:
        self._points = model.points(inputs, "inputs", batch=True).detach().flatten(0, -2).clone()
        self.count = len(self._points)
        warn_if_outside(model, next(self.blocks(1024))[0])

    def blocks(self, size: int) -> Iterator[Tensor]:
        """All points, at most (1, size, d) at a time. They are shuffled, so that each block is typical."""
        order = torch.as_tensor(np.random.default_rng(0).permutation(self.count), device=self._points.device)
        return (self._points[part].unsqueeze(0) for part in order.tensor_split(-(-self.count // size)))


def warn_if_outside(model: Model, points: Tensor) -> None:
    """Name each parameter for which over 1% of the points (m, d) lie far outside the training box."""
    model.test_points(points)
    columns = model.used_points.detach().cpu().numpy().T, points.cpu().numpy().T
    for name, known, values in zip(parameter_names(model), *columns, strict=True):
        low, high = known.min(), known.max()
        lowest = low - MARGIN * (high - low)
        if low > 0 and np.median(known) < (np.sqrt(low * high) + (low + high) / 2) / 2 and high > 10 * low:
            lowest = low * (low / high) ** MARGIN  # The design is even in the logarithm.
        fraction = np.mean((values < lowest) | (values > high + MARGIN * (high - low)))
        if fraction > 0.01 and low < high:
            warnings.warn(
                f"{fraction:.0%} of the inputs for {name} lie far outside its training range, {low:.4g} to "
                f"{high:.4g}, so the result rests on extrapolation. Narrow the input, or add runs there.",
                stacklevel=5,
            )


def _by_position(model: Model, inputs: Any) -> list[Any]:
    names = parameter_names(model)
    if inputs is None:
        return [None] * len(names)
    if isinstance(inputs, Mapping):
        given = {str(key): value for key, value in inputs.items()}
        if set(given) != set(names):
            unnamed = "" if model.parameter_names else " The training points had no names, so pass a list."
            raise ValueError(
                f"inputs names {list(given)}, but the parameters are {list(names)}. Give each one a "
                f"distribution, a number, or None for its training range.{unnamed}"
            )
        return [given[name] for name in names]
    if not isinstance(inputs, list | tuple) and not is_distribution(inputs):
        raise ValueError(
            f"inputs must be a list or a dict of independent distributions; got a {type(inputs).__name__}. "
            "Only propagate takes an array of samples."
        )
    entries = [inputs] if is_distribution(inputs) else list(inputs)
    if len(entries) != len(names):
        raise ValueError(f"inputs must have one entry for each of {list(names)}; got {len(entries)}.")
    return entries


def _inverse_cdf(entry: Any, name: str, low: float, high: float) -> Callable[[Values], Values]:
    if entry is None:
        return lambda levels: low + (high - low) * levels
    if isinstance(entry, Distribution):
        return _torch_inverse_cdf(entry, name)
    if is_distribution(entry):
        return entry.ppf if hasattr(entry, "ppf") else entry.icdf
    fixed = as_number(entry, f"The input for {name}, if it is no distribution,")
    return partial(np.full_like, fill_value=fixed)


def _torch_inverse_cdf(distribution: Distribution, name: str) -> Callable[[Values], Values]:
    if (shape := distribution.batch_shape + distribution.event_shape).numel() != 1:
        raise ValueError(
            f"The distribution of {name} must draw one number; its draws have shape {tuple(shape)}."
        )
    with torch.random.fork_rng(device_type="cuda"):
        torch.default_generator.manual_seed(0)
        torch.cuda.manual_seed_all(0) if torch.cuda.is_available() else None
        draws = distribution.sample((TABLE_SIZE,))
    device = draws.device

    def exact(levels: Values) -> Values:
        return distribution.icdf(torch.as_tensor(levels, device=device)).detach().flatten().cpu().numpy()

    try:
        exact(np.array([0.5]))
    except NotImplementedError:
        table = np.sort(draws.flatten().cpu().numpy())
        return lambda levels: table[(levels * TABLE_SIZE).astype(int)]
    return exact
