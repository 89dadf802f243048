"""Brings a saved optimizer state of any release to today's format."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import KeyPath

from mgd_jax._core import _tree
from mgd_jax._core._optimizer import as_transformation
from mgd_jax._core._tree import Tree
from mgd_jax.experts._history import Histories
from mgd_jax.linear import Learner
from mgd_jax.masters.autotune._state import AnchorState
from mgd_jax.masters.mgd._ensemble import EnsembleState
from mgd_jax.masters.zeroth_order.master import ZerothOrderState
from mgd_jax.predictors import Predictor
from mgd_jax.saved_states import _format_1, _format_2, _format_3

Path = tuple[str, ...]

# The field that format 3 added to each class. Without a saved value, it starts afresh.
_ADDED = {EnsembleState: "start", ZerothOrderState: "gauge"}
# The parts that an earlier format had in another layout.
_CHANGED = AnchorState, Histories, EnsembleState, ZerothOrderState


def _path(keys: KeyPath) -> Path:
    """A leaf's address, which is the same in a state and in the dicts that it was saved as."""
    names = [jax.tree_util.keystr((key,), simple=True) for key in keys]
    while names[-1:] == ["value"]:  # Flax NNX may or may not have wrapped the leaf.
        names.pop()
    return tuple(names)


def _mismatch(problem: str, path: Path) -> ValueError:
    return ValueError(
        f"saved {problem} at '{'/'.join(path)}', so it is not a state of this optimizer. Pass the "
        "optimizer's state alone, with the params and an optimizer built as when it was saved."
    )


class _Saved:
    """The saved leaves that have not yet found their place."""

    def __init__(self, saved: optax.OptState) -> None:
        self.leaves = {_path(keys): leaf for keys, leaf in jax.tree.leaves_with_path(saved)}

    def shapes(self, prefix: Path) -> dict[Path, tuple[int, ...]]:
        size = len(prefix)
        return {p[size:]: np.shape(leaf) for p, leaf in self.leaves.items() if p[:size] == prefix}

    def take(self, keys: KeyPath, blank: jax.Array) -> jax.Array:
        path = _path(keys)
        if path not in self.leaves:
            raise _mismatch("has nothing", path)
        leaf = self.leaves.pop(path)
        if np.shape(leaf) != np.shape(blank):
            raise _mismatch(f"has shape {np.shape(leaf)} in place of {np.shape(blank)}", path)
        if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype != jnp.result_type(leaf):
            raise ValueError(
                f"saved has {leaf.dtype} at '{'/'.join(path)}', which JAX would round to "
                f"{jnp.result_type(leaf)}. Enable jax_enable_x64."
            )
        if jnp.issubdtype(blank.dtype, jnp.floating):
            leaf = jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), blank.dtype))
        # The array may be tied to a device of the run that saved it.
        place = blank.sharding if blank.committed else None
        return _tree.fresh(jax.device_put(leaf if place else jax.device_get(leaf), place))

    def replace(self, prefix: Path, blank: Tree) -> Tree:
        for rest in self.shapes(prefix):
            del self.leaves[(*prefix, *rest)]
        return blank

    def fill(self, prefix: KeyPath, blank: Tree) -> Tree:
        """The saved values, in the structure of `blank`."""

        def restore(keys: KeyPath, node: Tree) -> Tree:
            keys = (*prefix, *keys)
            if not isinstance(node, _CHANGED):
                return self.take(keys, node)
            names = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
            if isinstance(node, AnchorState) and (*names, "mixed_rates") in self.leaves:
                second = _format_2.autotune_layout(node)
                first = self.fill(keys, _format_1.autotune_layout(second))
                return _format_2.migrate_autotune(_format_1.migrate_autotune(first, second), node)
            if isinstance(node, AnchorState) and self.shapes((*names, "tuning", "mean_slopes")):
                second = self.fill(keys, _format_2.autotune_layout(node))
                return _format_2.migrate_autotune(second, node)
            if isinstance(node, Histories) and (*names, "rounds") in self.leaves:
                return _format_1.migrate_history(self.fill(keys, node.raw))

            def part(field: str) -> Tree:
                if field == _ADDED.get(type(node)) and not self.shapes((*names, field)):
                    return getattr(node, field)
                if field == "digits" and self.shapes((*names, field)) != _Saved(node[-1]).shapes(
                    ()
                ):
                    return self.replace((*names, field), node[-1])  # The params' dtype has changed.
                return self.fill((*keys, jax.tree_util.GetAttrKey(field)), getattr(node, field))

            return type(node)(*map(part, node._fields))

        return jax.tree.map_with_path(restore, blank, is_leaf=lambda n: isinstance(n, _CHANGED))


def upgrade(
    saved: optax.OptState,
    optimizer: optax.GradientTransformation | Predictor | Learner,
    params: Tree,
) -> optax.OptState:
    """A state of today's format for `optimizer`, from one that any release saved.

    A state that is already current comes back with the same values. The result is sharded as
    `optimizer.init(params)` is, and is at least as precise.

    Args:
        saved: The state itself, as pickle returns it, or the dicts and lists that Orbax and
            `flax.serialization.msgpack_restore` return when they are given no target.
        optimizer: The optimizer that it belongs to, with any chain or wrapper around ours. It may
            also be a predictor, such as a linear learner.
        params: The params, of which only the structure, dtypes and sharding matter. For a
            predictor, pass what its `init` returns.

    Examples:
        >>> optimizer, params = mgd_jax.mgd([optax.sgd(0.1)] * 2, prior=[1, 3]), jnp.zeros(2)
        >>> saved = jax.device_get(optimizer.init(params))._asdict()
        >>> print(mgd_jax.weights(mgd_jax.upgrade(saved, optimizer, params)))
        [0.25 0.75]
    """
    if hasattr(optimizer, "predict"):
        saved, blank = _format_3.from_dicts(saved), params
    else:
        blank = as_transformation("optimizer", optimizer).init(params)
    remaining = _Saved(saved)
    state = remaining.fill((), jax.tree.map(jnp.asarray, blank))
    if remaining.leaves:
        raise _mismatch("has a value too many", next(iter(remaining.leaves)))
    return state
