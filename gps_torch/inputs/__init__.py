"""The public boundary, where all input is checked once."""

from gps_torch.inputs.arrays import *  # noqa: F403
from gps_torch.inputs.axes import *  # noqa: F403
from gps_torch.inputs.bases import *  # noqa: F403
from gps_torch.inputs.extras import *  # noqa: F403
from gps_torch.inputs.grids import *  # noqa: F403
from gps_torch.inputs.lazy import *  # noqa: F403
from gps_torch.inputs.limits import *  # noqa: F403
from gps_torch.inputs.points import *  # noqa: F403
from gps_torch.inputs.runs import *  # noqa: F403
from gps_torch.inputs.variables import *  # noqa: F403
