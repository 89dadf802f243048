"""Any optax optimizer, kept inside a domain."""

import optax

from mgd_jax._core._optimizer import as_transformation
from mgd_jax._core._traits import traits_of
from mgd_jax.domains._base import Domain
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.experts._rules import from_iteration
from mgd_jax.experts._tracked import tracked


def projected(
    optimizer: optax.GradientTransformation, domain: Domain
) -> optax.GradientTransformationExtraArgs:
    """Follows each step of `optimizer` with a Euclidean projection on `domain`.

    It goes on from the params that it is handed, or their projection if they lie outside.

    Args:
        optimizer: Any optax optimizer. It sees the projected point as its params.
        domain: Where the points must lie.

    Examples:
        >>> expert = experts.projected(optax.sgd(10.0), domains.box(-1.0, 1.0))
        >>> params = jnp.zeros(2)
        >>> print(expert.update(jnp.ones(2), expert.init(params), params)[0])
        [-1. -1.]
    """
    optimizer = as_transformation("optimizer", optimizer)
    convex_set = as_convex_set(domain)
    rule = tracked(optimizer, convex_set.project)
    inner = traits_of(optimizer).label
    label = f"projected({inner})" if inner else "projected"
    return from_iteration(rule, convex_set.traits(label))
