"""Reads a master's weights out of any optax state."""

import jax
import optax


def find(state: optax.OptState, field: str, wanted: str) -> optax.OptState:
    """The one outermost part of `state` that has `field`."""

    def matches(node: object) -> bool:
        return isinstance(node, tuple) and hasattr(type(node), field)

    found = [node for node in jax.tree.leaves(state, is_leaf=matches) if matches(node)]
    if not found:
        raise ValueError(
            f"state is a {type(state).__name__} that holds no state of {wanted}. Pass "
            "the optimizer's state, such as trace.state."
        )
    if len(found) > 1:
        raise ValueError(
            f"state holds {len(found)} states of {wanted} side by side. Pass the part "
            "that you mean, such as state.inner_states[name] of optax.partition."
        )
    return found[0]


def unwrap(leaf: object) -> jax.Array:
    """The array in a field, which Flax NNX keeps inside a Variable."""
    return jax.tree.leaves(leaf)[0]


def weights(state: optax.OptState) -> jax.Array:
    """The outermost master's weights, in the order of its experts.

    Args:
        state: An optimizer state. The master may be inside any optax wrapper or chain.

    Examples:
        >>> master = mgd_jax.mgd([optax.sgd(0.1), optax.adam(0.1)], prior=[0.2, 0.8])
        >>> optimizer = optax.chain(optax.clip(1.0), master)
        >>> print(mgd_jax.weights(optimizer.init(jnp.zeros(3))))
        [0.2 0.8]
    """
    return unwrap(find(state, "expert_weights", "a master").expert_weights)
