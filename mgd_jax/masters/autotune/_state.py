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


class Rates(NamedTuple):
    """What `autotune` has learned, with a row for each leaf or one for the whole model.

    Attributes:
        weights: The weight of each rate of the first optimizer, then of the second, and so on.
        alive: Which of those may still get weight.
        rates: Each optimizer's mean rate η. The next four also have a column for each optimizer.
        divisors: What the grid is divided by.
        usual_steps: The mean so far of the update's root mean square, at rate 1.
        usual_slopes: A moving root mean square of ⟨g, ηΔ⟩.
        model_slopes: A moving root mean square of the sum of ⟨g, ηΔ⟩ over all rows.
        model_norms: A moving mean of the norm of all the params, in one column.
        rounds: How many rounds it has learned from.
        meta_state: The meta-learner's state, which is empty under the default rule.
    """

    weights: jax.Array
    alive: jax.Array
    rates: jax.Array
    divisors: jax.Array
    usual_steps: jax.Array
    usual_slopes: jax.Array
    model_slopes: jax.Array
    model_norms: jax.Array
    rounds: jax.Array
    meta_state: MetaState


class AnchorState(NamedTuple):
    """The state of `autotune`.

    Attributes:
        anchor: The point a from which the displacement x − a is measured, or None with
            `exact=True`.
        directions: A Δ for each optimizer, or none if the anchor gives it.
        optimizer_states: Each optimizer's own state.
        tuning: The learning rates, and the statistics that they are learned from.
        digits: The high-precision params: each half-precision leaf after the last update, before it
            was rounded. A scalar stands for any part of the params that has none.
    """

    anchor: Tree
    directions: tuple[Tree, ...]
    optimizer_states: tuple[optax.OptState, ...]
    tuning: Rates
    digits: Tree

    @property
    def like_params(self) -> Tree:
        """A tree with the shapes of the params."""
        return self.directions[0] if self.directions else self.anchor

    @property
    def expert_weights(self) -> jax.Array:
        """The mean weights."""
        return mean_row(self.tuning.weights, self.like_params)

    @property
    def mixed_rates(self) -> jax.Array:
        """Each optimizer's mean rate."""
        return mean_row(self.tuning.rates, self.like_params)


def mean_row(rows: jax.Array, params: Tree) -> jax.Array:
    """The mean over the parameters. A batch of states keeps its leading axes."""
    rows = unwrap(rows)
    if rows.shape[-2] == 1:
        return rows[..., 0, :]
    sizes = np.array([leaf.size for leaf in jax.tree.leaves(params)])
    return jnp.matmul((sizes / max(sizes.sum(), 1)).astype(rows.dtype), rows, precision="highest")


def init_high_precision(params: Tree) -> Tree:
    """A high-precision copy of each half-precision leaf, and a scalar in place of the rest."""
    placeholder = jnp.zeros((), _tree.float_dtype(params))

    def init_leaf(leaf: jax.Array) -> jax.Array:
        is_narrow = jnp.result_type(leaf) != placeholder.dtype
        return jnp.asarray(leaf, placeholder.dtype) if is_narrow else placeholder

    return _tree.fresh(placeholder if _tree.is_wide(params) else jax.tree.map(init_leaf, params))


def _holds(stored: jax.Array, part: Tree) -> bool:
    return getattr(part, "shape", None) == stored.shape


def store_high_precision(high_precision_params: Tree, point: Tree) -> Tree:
    """The high-precision params, with each leaf that they hold set to that of `point`."""
    return jax.tree.map(
        lambda stored, part: part if _holds(stored, part) else stored, high_precision_params, point
    )


def restore_high_precision(high_precision_params: Tree, point: Tree) -> Tree:
    """`point`, with each half-precision leaf replaced by its high-precision copy."""
    return jax.tree.map(
        lambda stored, part: stored if _holds(stored, part) else part, high_precision_params, point
    )


def require_current(state: optax.OptState) -> None:
    """Refuses a state of an earlier format, or one that was restored with no target."""
    if not isinstance(state, AnchorState):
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

    Examples:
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

    leaves, structure = jax.tree.leaves(found.like_params, is_masked), _tree.structure(params)
    if len(leaves) != structure.num_leaves:
        raise ValueError(
            f"params has {structure.num_leaves} leaves, but autotune was given {len(leaves)}. "
            "Pass the tree that the optimizer updates."
        )
    rates = unwrap(found.tuning.rates)
    rows = (squeezed(rates[..., row % rates.shape[-2], :]) for row in range(len(leaves)))
    return structure.unflatten(None if is_masked(leaf) else next(rows) for leaf in leaves)
