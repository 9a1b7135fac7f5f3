"""A kernel for parameters in their own units. It is this project's extension of the paper."""

from gps_torch.kernels.warped import WarpedKernel

__all__ = ["WarpedKernel"]
