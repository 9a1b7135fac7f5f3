"""Inference on the standard Gaussian behind a random subspace."""

import pyro
from pyro.distributions import Delta, Independent, Normal
from pyro.infer.reparam.reparam import Reparam, ReparamMessage, ReparamResult

from gps_torch.distributions.support import NO_LAPLACE
from gps_torch.inputs import private_names
from gps_torch.linalg.autograd import first_order


class SubspaceReparam(Reparam):
    """Replace a latent subspace ``name`` by the standard Gaussian site ``name_normal`` behind it.

    The subspace becomes a deterministic site. This is the only way to infer a
    :class:`LatentSubspaceProcess` or a posterior path, and it is faster than the default wherever the
    prior is more concentrated than the likelihood. It also serves the paths of a ``SnapshotGP``. An observed
    site is left as it is.

    ``init_to_value`` on ``name`` is followed for :class:`GrassmannUniform` and
    :class:`LatentSubspaceProcess`. For other distributions Pyro warns, and starts from a draw of the prior.

    Example:
        >>> from gps_torch.distributions import GrassmannUniform
        >>> def model():
        ...     return pyro.sample("plane", GrassmannUniform(5, 2))
        >>> model = pyro.poutine.reparam(model, config={"plane": SubspaceReparam()})
        >>> pyro.poutine.trace(model).get_trace().stochastic_nodes
        ['plane_normal']
    """

    def apply(self, msg: ReparamMessage) -> ReparamResult:
        """Rewrite one sample site, as ``pyro.poutine.reparam`` asks."""
        name, value = msg["name"], msg["value"]
        if msg["is_observed"]:
            return {"fn": msg["fn"], "value": value, "is_observed": True}
        prior, event_dim = private_names.unwrap(self, msg["fn"])
        if not hasattr(prior, "from_standard_normal"):
            raise ValueError(
                f"SubspaceReparam needs a distribution from gps_torch.distributions, but the site "
                f"{name!r} has a {type(prior).__name__}. Leave that site out of the config."
            )
        shape = prior.standard_normal_shape
        gaussian = Normal(prior._like.new_zeros(()), prior._like.new_ones(()), validate_args=False)
        own_dims = event_dim - prior.event_dim + len(shape)
        standard_normal = Independent(
            gaussian.expand(prior.batch_shape + shape), own_dims, validate_args=False
        )

        # A value at a latent site comes from an initialiser, and Pyro marks those of its default ones.
        chosen = value is not None and private_names.is_chosen_start(value)
        start = prior.to_standard_normal(value) if value is not None and chosen else None
        z = pyro.sample(f"{name}_normal", standard_normal, obs=start, infer={"is_observed": False})
        if value is not None and not private_names.is_chosen_start(z):
            # Most defaults put the Gaussian at zero, where its span has no gradient.
            z.normal_()
        if value is None or start is None:
            value = prior.from_standard_normal(first_order(z, NO_LAPLACE))
        fn = Delta(value, event_dim=event_dim, validate_args=False).mask(False)
        return {"fn": fn, "value": value, "is_observed": True}
