"""A second device that computes on the CPU under a GPU's rules, and counts how often the host must wait.

Its tensors claim to be on PyTorch's "meta" device, but carry values. So nothing is registered for the whole
process, and other tests never see it. It tells nothing of a real GPU's speed or rounding.
"""

from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE, CPU = torch.device("meta"), torch.device("cpu")

READ_BACK = {"_local_scalar_dense", "equal", "allclose", "is_nonzero", "_linalg_check_errors"}
SIZED_BY_VALUES = {"nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"}
CHECKED_BY_CUDA = {"_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"}
WAITING = READ_BACK | SIZED_BY_VALUES | CHECKED_BY_CUDA
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Traffic:
    """The operations that made the host wait, and the number of entries of each copy to the host."""

    waits: list[str] = field(default_factory=list)
    copies: list[int] = field(default_factory=list)

    def clear(self):
        self.waits.clear()
        self.copies.clear()


class DeviceTensor(torch.Tensor):
    """A tensor on the device, whose values are the CPU tensor ``held``."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = False

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, held.shape, **layout, dtype=held.dtype, device=DEVICE)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the simulated device was used outside `with second_device()`.")

    def _replace_values(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    data = property(torch.Tensor.detach, _replace_values)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("NumPy cannot read a tensor on the device; copy it to the host first.")

    def __deepcopy__(self, memo):
        assert self.is_leaf, "PyTorch copies only the leaves of a graph."
        memo[id(self)] = clone = self.detach().clone().requires_grad_(self.requires_grad)
        vars(clone).update(vars(self) | {"held": clone.held})
        return clone

    def __format__(self, spec):
        return repr(self) if self.dim() else format(self.item(), spec)

    def __repr__(self):
        return f"DeviceTensor({self.held})"


def _map(function, item):
    """Apply a function to each tensor in nested lists and tuples."""
    if isinstance(item, list | tuple):
        return (list if isinstance(item, list) else tuple)(_map(function, part) for part in item)
    return function(item) if isinstance(item, torch.Tensor) else item


def _held(tensor):
    return tensor.held if isinstance(tensor, DeviceTensor) else tensor


class _Operations(TorchDispatchMode):
    """Runs every operation that reads from the device, or whose result lies there."""

    def __init__(self):
        super().__init__()
        self.traffic = Traffic()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        reads, name = DeviceTensor in types, function._opname
        writes = (kwargs.get("device") or (DEVICE if reads else CPU)).type == DEVICE.type
        if not (reads or writes):
            return function(*args, **kwargs)
        if name == "copy_":
            writes = isinstance(args[0], DeviceTensor)
        elif reads:
            self.check(name, args, kwargs)
        if not writes and name in ("copy_", "_to_copy"):
            self.traffic.waits.append("copy")
            self.traffic.copies.append(args[0].numel())
        elif name in WAITING or (name == "index" and self.has_mask(args[1])):
            self.traffic.waits.append(name)
        options = {key: CPU if key == "device" else _map(_held, value) for key, value in kwargs.items()}
        result = function(*_map(_held, args), **options)
        if not writes or result is None:
            return result
        if name in ("_conj", "_neg_view"):  # These views only set a flag, which the wrapper would lose.
            return DeviceTensor(args[0].held.conj_physical() if name == "_conj" else -args[0].held)
        # A view is an inference tensor only if its base is.
        with torch.inference_mode(args[0].is_inference()) if function.is_view else nullcontext():
            result = _map(DeviceTensor, result)
        return return_and_correct_aliasing(function, args, kwargs, result) if reads else result

    @staticmethod
    def has_mask(indices):
        return any(isinstance(index, DeviceTensor) and index.dtype == torch.bool for index in indices)

    @staticmethod
    def check(name, args, kwargs):
        """As on a GPU, single numbers and indices may lie on the host, but no other operand."""

        def check_one(tensor):
            if tensor.dim() and not isinstance(tensor, DeviceTensor):
                raise RuntimeError(f"{name} mixes tensors of the device and of the host.")

        _map(check_one, [args[0], *args[2:]] if name in INDEXING else [*args, *kwargs.values()])
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} on the device was given a generator of the host.")


class _PythonValues(TorchFunctionMode):
    """Makes tensors of lists and arrays on the host first. PyTorch would drop their values on "meta"."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], DeviceTensor):
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": DEVICE} | kwargs
            args = args[1:]
        makes = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if makes and torch.device(kwargs.get("device") or CPU) == DEVICE:
            made = function(*args, **kwargs | {"device": CPU})
            return made.detach().to(DEVICE).requires_grad_(made.requires_grad)
        indexes = function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__)
        if indexes and isinstance(args[0], DeviceTensor):
            args = (args[0], self.index(args[1]), *args[2:])
        return function(*args, **kwargs)

    def index(self, index):
        if isinstance(index, tuple):
            return tuple(map(self.index, index))
        if isinstance(index, list | range) or type(index).__name__ == "ndarray":
            return torch.tensor(index, dtype=None if len(index) else torch.long)
        return index


@contextmanager
def second_device():
    """A context in which tensors may be moved to ``DEVICE``. It gives the :class:`Traffic` so far."""
    with _PythonValues(), _Operations() as operations:
        yield operations.traffic
