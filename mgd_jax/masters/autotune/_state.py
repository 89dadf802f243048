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
        rates: Each optimizer's mean rate η. The next four also have an entry an optimizer.
        divisors: What the grid is divided by.
        usual_steps: The mean so far of the update's root mean square, at rate 1.
        usual_slopes: A moving root mean square of ⟨g, ηΔ⟩.
        model_slopes: The same of its sum over all rows.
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
        anchor: Where the way starts, or None with `exact=True`.
        directions: A Δ for each optimizer, or none if the anchor gives it.
        optimizer_states: Each optimizer's own.
        tuning: The rates.
        digits: Where the last update led each half-precision leaf. A scalar stands for any part
            of the params that has none.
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


def blank_digits(params: Tree) -> Tree:
    """Room for the digits of half-precision leaves, and a scalar in place of the rest."""
    nothing = jnp.zeros((), _tree.float_dtype(params))

    def room(leaf: jax.Array) -> jax.Array:
        is_narrow = jnp.result_type(leaf) != nothing.dtype
        return jnp.asarray(leaf, nothing.dtype) if is_narrow else nothing

    return _tree.fresh(nothing if _tree.is_wide(params) else jax.tree.map(room, params))


def _holds(kept: jax.Array, part: Tree) -> bool:
    return getattr(part, "shape", None) == kept.shape


def keep_digits(digits: Tree, point: Tree) -> Tree:
    """`digits`, with the leaves of `point` that it has room for."""
    return jax.tree.map(lambda kept, part: part if _holds(kept, part) else kept, digits, point)


def with_digits(digits: Tree, point: Tree) -> Tree:
    """`point`, with the leaves that `digits` holds."""
    return jax.tree.map(lambda kept, part: kept if _holds(kept, part) else part, digits, point)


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
