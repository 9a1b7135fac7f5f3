"""The methods that subspace regression is compared with.

:class:`SubspaceInterpolation`, :class:`TangentGP` and :class:`GlobalPOD` map points to bases.
:class:`MatrixInterpolation` and :class:`ManifoldInterpolation` map points to reduced models.
"""

from gps_torch.baselines.matrices import ManifoldInterpolation, MatrixInterpolation
from gps_torch.baselines.subspaces import GlobalPOD, SubspaceInterpolation, TangentGP

__all__ = ["GlobalPOD", "ManifoldInterpolation", "MatrixInterpolation", "SubspaceInterpolation", "TangentGP"]
