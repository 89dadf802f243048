"""The description of a problem."""

import dataclasses
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks
from mgd_jax._core._tree import Tree
from mgd_jax.domains._base import Domain
from mgd_jax.domains._custom import Custom, as_convex_set


def _is_nested_list(node: object) -> bool:
    return isinstance(node, list) and all(
        isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(node)
    )


def as_arrays(name: str, tree: Tree) -> Tree:
    """Turns lists of numbers, NumPy arrays and pandas objects into JAX arrays."""

    def convert(leaf: ArrayLike) -> jax.Array:
        return (
            leaf
            if isinstance(leaf, jax.Array)
            else jnp.asarray(_checks.fits(name, np.asarray(leaf)))
        )

    return jax.tree.map(convert, tree, is_leaf=_is_nested_list)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A stream of losses. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        loss: `loss(params, example)`, a scalar.
        data: A tree of arrays with a leading round axis. Each slice is one example. A nested
            list of numbers is one array, so put several arrays in a tuple or a dict.
        start: The first point.
        domain: The set that `regret` compares against. The optimizer does not see it.
        optima: Each round's best point, if that is known and moves.

    Examples:
        >>> problem = problems.Problem(
        ...     lambda x, target: (x - target) ** 2, [1.0, 3.0], 0.0, domains.box(-5, 5)
        ... )
        >>> print(mgd_jax.best_in_hindsight(problem).params.round(3))
        2.0
    """

    loss: Callable[[Tree, Tree], jax.Array]
    data: Tree
    start: Tree
    domain: Domain
    optima: Tree | None = None

    def __post_init__(self) -> None:
        if not callable(self.loss):
            raise TypeError(f"loss is {self.loss!r}. Pass a function loss(params, example).")
        as_convex_set(self.domain)
        for name in ("data", "start", "optima"):
            object.__setattr__(self, name, as_arrays(name, getattr(self, name)))
        _checks.floating("start", self.start)
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self.data)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                f"data has shapes {jax.tree.map(jnp.shape, self.data)}. Give every array "
                "the same leading axis, with one entry for each of at least one round."
            )

    @property
    def rounds(self) -> int:
        """How many examples there are."""
        return len(jax.tree.leaves(self.data)[0])

    def tree_flatten(self) -> tuple[tuple[Tree, ...], tuple[object, object]]:
        # The static part tells whose code the problem runs, and holds a domain that is no pytree.
        if jax.tree_util.all_leaves([self.domain]):
            return (self.data, self.start, None, self.optima), (self.loss, Custom(self.domain))
        return (self.data, self.start, self.domain, self.optima), (self.loss, type(self.domain))

    @classmethod
    def tree_unflatten(cls, static: tuple[object, object], children: tuple[Tree, ...]) -> "Problem":
        (loss, held), (data, start, domain, optima) = static, children
        problem = object.__new__(cls)  # JAX passes placeholders that fail the checks.
        domain = held.domain if isinstance(held, Custom) else domain
        vars(problem).update(loss=loss, data=data, start=start, domain=domain, optima=optima)
        return problem
