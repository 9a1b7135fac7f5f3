"""To and from pyMOR's models. All of it needs the ``pymor`` extra.

A parameter point lists pyMOR's parameters in alphabetical order, as ``Mu.to_numpy`` does. A point that
carries pyMOR's names, or a model that was trained on such points, is matched by name.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from gps_torch.rom.implicit_euler import Clock
from gps_torch.rom.pymor.operators import convert, pymor, to_sparse
from gps_torch.rom.reduced_models import ReducedModels
from gps_torch.rom.system import ParametricSystem, SystemMatrices

if TYPE_CHECKING:
    from pymor.models.interface import Model
    from pymor.models.iosys import LTIModel
    from pymor.operators.interface import Operator


@contextmanager
def quiet_pymor() -> Iterator[None]:
    """Suppress pyMOR's line for every iteration; its warnings still show."""
    with pymor("core.logger").log_levels({"pymor": "WARNING"}):
        yield


def from_pymor(model: "Model") -> ParametricSystem:
    """The system of an ``LTIModel``, ``SecondOrderModel``, ``InstationaryModel`` or ``StationaryModel``.

    Sums, products, blocks and adjoints of affine operators stay affine; any other parametric operator is
    assembled at each point. Derivatives in the parameters come from the functionals' ``d_mu``. The
    initial data become the system's ``x0``, and T with the time stepper's count its ``clock``. A
    right-hand side is B, under the default input u = 1. The model's products do not enter its
    equations: to measure in one, give it to ``SnapshotGP`` as ``product``.

    Raises:
        ValueError: For discrete time, a feedthrough D, delays, and operators that are not linear,
            are complex, or depend on the time.
    """
    if isinstance(model, pymor("models.iosys").SecondOrderModel):
        model = model.to_lti()
    parts, sign = _operators(model)
    steady = "E" not in parts
    for name, operator in parts.items():
        _check_operator(name, operator, steady)
    parameters = model.parameters
    given = {name: convert(part, parameters, sign if name == "A" else 1.0) for name, part in parts.items()}
    if "x0" in parts and _is_zero(parts["x0"]):
        del given["x0"]
    if steady:
        given["E"] = to_sparse(pymor("operators.constructions").ZeroOperator(*[model.solution_space] * 2))
    names = [name if size == 1 else f"{name}[{i}]" for name, size in parameters.items() for i in range(size)]
    return ParametricSystem(**given, parameter_names=names or None, clock=_clock(model))  # type: ignore[arg-type]


def _operators(model: "Model") -> tuple[dict[str, "Operator"], float]:
    """The model's operators under our names, and the sign that its A takes here."""
    basic = pymor("models.basic")
    if isinstance(model, basic.StationaryModel):
        return {"A": model.operator, "B": model.rhs, "C": model.output_functional}, -1.0
    if isinstance(model, basic.InstationaryModel):
        driven = isinstance(model.rhs, pymor("operators.constructions").LinearInputOperator)
        B, C = model.rhs.B if driven else model.rhs, model.output_functional
        return {"A": model.operator, "B": B, "C": C, "E": model.mass, "x0": model.initial_data}, -1.0
    if not isinstance(model, pymor("models.iosys").LTIModel):
        raise ValueError(
            "Expected a ParametricSystem or a pyMOR LTIModel, SecondOrderModel, InstationaryModel or "
            f"StationaryModel; got {type(model).__name__}, which is not of the form E x' = A x + B u. "
            "SnapshotGP predicts any model's fields from its snapshots alone."
        )
    if model.sampling_time != 0:
        raise ValueError("The LTIModel is in discrete time; only continuous-time models can be reduced here.")
    if not _is_zero(model.D):
        raise ValueError(
            "The LTIModel has a feedthrough D, which reduction leaves as it is. Pass "
            "LTIModel(model.A, model.B, model.C, E=model.E), and add D u to the outputs."
        )
    parts = {name: getattr(model, name) for name in "ABCE"}
    return parts | ({} if model.initial_data is None else {"x0": model.initial_data}), 1.0


def _check_operator(name: str, operator: "Operator", steady: bool) -> None:
    what = f"The model's {name}, {operator.name},"
    if not operator.linear:
        raise ValueError(
            f"{what} is not linear, but affine or nonlinear. Move a constant part to the right-hand side, "
            "or add it to the outputs afterwards. For a nonlinear model, use SnapshotGP on its own."
        )
    if "t" in operator.parameters and not steady:
        raise ValueError(
            f"{what} depends on the time t, but the system must be time-invariant. Give a load that varies "
            "as a constant B, with u a function of time. If t is not the time, rename it."
        )
    if "input" in operator.parameters:
        raise ValueError(f"{what} depends on the input. Give the right-hand side as LinearInputOperator(B).")


def _is_zero(operator: "Operator") -> bool:
    return not operator.parametric and not to_sparse(operator).count_nonzero()


def _clock(model: "Model") -> Clock | None:
    stepper = getattr(model, "time_stepper", None)
    if stepper is None:
        return None
    if not isinstance(stepper, pymor("algorithms.timestepping").ImplicitEulerTimeStepper):
        warnings.warn(
            f"The model's time stepper, {type(stepper).__name__}, is not used: states and their errors are "
            "those of implicit Euler. To compare like with like, give it an ImplicitEulerTimeStepper.",
            stacklevel=3,
        )
    steps = getattr(stepper, "nt", None)
    return None if steps is None else (model.T / steps, steps)


def as_system(system: "ParametricSystem | Model") -> ParametricSystem:
    """The system itself, or that of a pyMOR model."""
    if isinstance(system, ParametricSystem):
        return system
    if not any(base.__module__.startswith("pymor.") for base in type(system).__mro__):
        raise ValueError(
            "system must be a ParametricSystem or a pyMOR LTIModel, InstationaryModel or StationaryModel; "
            f"got {type(system).__name__}."
        )
    return from_pymor(system)


def to_pymor(model: ReducedModels | SystemMatrices) -> "LTIModel | list[LTIModel]":
    """A pyMOR ``LTIModel`` of ``system.at(point)`` or of one reduced model; for a batch, a list of them.

    A reduced model takes its clock and its initial state along.
    """
    build, timing = pymor("models.iosys").LTIModel.from_matrices, {}
    if isinstance(model, SystemMatrices):
        return build(model.A.tocsc(), model.B.toarray(), model.C.toarray(), E=model.E.tocsc())
    if not isinstance(model, ReducedModels):
        raise ValueError(f"model must be reduced models, or system.at(point); got {type(model).__name__}.")
    if model.batch_shape:
        return [to_pymor(model[i]) for i in range(len(model))]
    if model.clock is not None:
        dt, steps = model.clock
        stepper = pymor("algorithms.timestepping").ImplicitEulerTimeStepper(steps)
        timing = {"T": dt * steps, "time_stepper": stepper}
    if model.initial is not None:
        if not timing:
            raise ValueError("pyMOR takes initial data only with a time span; give the system a clock.")
        timing["initial_data"] = model.initial.detach().cpu().numpy()[:, 0].copy()
    E, A, B, C = (getattr(model, name).detach().cpu().numpy().copy() for name in "EABC")
    return build(A, B, C, E=E, **timing)
