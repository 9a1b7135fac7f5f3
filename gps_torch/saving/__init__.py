"""Models in files that hold data alone, never code."""

from gps_torch.saving.archive import FORMAT_VERSION, FormatError
from gps_torch.saving.models import load, save

__all__ = ["FORMAT_VERSION", "FormatError", "load", "save"]
