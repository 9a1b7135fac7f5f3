"""What a model returns in train mode."""

from typing import NoReturn

from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess
from gps_torch.models.posterior import SubspacePosterior

_CALL_EVAL = "A model returns its prior in train mode: call model.eval() or fit(model) before predicting."


class Prior(LatentSubspaceProcess):
    """A model's prior, which remembers its points so that a criterion can tell whose they are."""

    def __init__(self, correlation: Tensor, n: int, k: int, points: Tensor) -> None:
        super().__init__(correlation, n, k, validate_args=False)
        self.points = points

    @property
    def mean(self) -> NoReturn:
        raise NotImplementedError(f"The prior is uniform, and has no mean. {_CALL_EVAL}")

    def __getattr__(self, name: str) -> NoReturn:
        hint = f" {_CALL_EVAL}" if hasattr(SubspacePosterior, name) else ""
        raise AttributeError(f"A model's prior has no attribute {name!r}.{hint}")
