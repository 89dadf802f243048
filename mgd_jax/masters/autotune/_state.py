"""The state of `autotune`, and the rates that users read from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import MetaState
from mgd_jax.masters.weights import find, unwrap


class Tuning(NamedTuple):
    """What `autotune` has learned, with a row for each leaf or one for the whole model.

    Attributes:
        weights: The weight of each rate of the first optimizer, then of the second, and so on.
        alive: Which of those may still get weight.
        rates: Each optimizer's mean rate η. The next four also have an entry an optimizer.
        divisors: What the grid is divided by.
        largest_steps: The largest coordinate of any update at rate 1.
        largest_slopes: The largest |⟨g, Δ⟩|.
        mean_slopes: A moving average of the same.
        rounds: How many rounds it has learned from.
        meta_state: The meta-learner's state.
    """

    weights: jax.Array
    alive: jax.Array
    rates: jax.Array
    divisors: jax.Array
    largest_steps: jax.Array
    largest_slopes: jax.Array
    mean_slopes: jax.Array
    rounds: jax.Array
    meta_state: MetaState


class TunerState(NamedTuple):
    """The state of `autotune`, with a Δ and a state for each optimizer.

    `last_point` is where the last update led. Params that differ from it have been edited.
    """

    last_point: Tree
    directions: tuple[Tree, ...]
    optimizer_states: tuple[optax.OptState, ...]
    tuning: Tuning

    def _mean(self, rows: jax.Array) -> jax.Array:
        """The mean over the parameters. A batch of states keeps its leading axes."""
        rows = unwrap(rows)
        if rows.shape[-2] == 1:
            return rows[..., 0, :]
        sizes = np.array([leaf.size for leaf in jax.tree.leaves(self.last_point)])
        return jnp.matmul(
            (sizes / max(sizes.sum(), 1)).astype(rows.dtype), rows, precision="highest"
        )

    @property
    def expert_weights(self) -> jax.Array:
        """The mean weights."""
        return self._mean(self.tuning.weights)

    @property
    def mixed_rates(self) -> jax.Array:
        """Each optimizer's mean rate."""
        return self._mean(self.tuning.rates)


def require_current(state: optax.OptState) -> None:
    """Refuses a state of an earlier format, or one that was restored with no target."""
    if not isinstance(state, TunerState):
        raise TypeError(
            f"state is a {type(state).__name__}, and not this release's state of autotune. If it "
            "comes from a checkpoint, pass it through mgd_jax.upgrade(saved, optimizer, params)."
        )


def learning_rate(state: optax.OptState, params: Tree | None = None) -> Tree:
    """The learning rate that `autotune` has arrived at: the weighted mean of its grid.

    With several optimizers, a rate is a vector with an entry for each.

    Args:
        state: An optimizer state. `autotune` may be inside any optax wrapper or chain.
        params: With them, the result is a tree with each leaf's rate, and None for a leaf that
            is masked out. Without them, it is the mean over all parameters.

    Example:
        >>> tuned = mgd_jax.autotune(optax.sgd(1.0), [0.25, 0.75], prior=[0.5, 0.5])
        >>> params = {"w": jnp.zeros(3)}
        >>> state = tuned.init(params)
        >>> print(mgd_jax.learning_rate(state), mgd_jax.learning_rate(state, params)["w"])
        0.5 0.5
    """

    def squeezed(rates: jax.Array) -> jax.Array:
        return rates[..., 0] if rates.shape[-1] == 1 else rates

    found = find(state, "mixed_rates", "autotune")
    if params is None:
        return squeezed(unwrap(found.mixed_rates))
    require_current(found)

    def is_masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    leaves, structure = jax.tree.leaves(found.last_point, is_masked), _tree.structure(params)
    if len(leaves) != structure.num_leaves:
        raise ValueError(
            f"params has {structure.num_leaves} leaves, but autotune was given {len(leaves)}. "
            "Pass the tree that the optimizer updates."
        )
    rates = unwrap(found.tuning.rates)
    rows = (squeezed(rates[..., row % rates.shape[-2], :]) for row in range(len(leaves)))
    return structure.unflatten(None if is_masked(leaf) else next(rows) for leaf in leaves)
