"""Questions to put to a trained model: whether to trust it, which parameters matter, and what they do."""

from gps_torch.analysis.propagation import propagate
from gps_torch.analysis.sobol import sensitivity
from gps_torch.analysis.validation import validate

__all__ = ["propagate", "sensitivity", "validate"]
