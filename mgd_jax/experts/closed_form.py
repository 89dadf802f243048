"""A user's own closed form as an expert."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from mgd_jax._core import _tree
from mgd_jax._core._traits import Traits
from mgd_jax._core._tree import Tree
from mgd_jax.experts._history import History
from mgd_jax.experts._rules import ClosedForm, from_closed_form


def closed_form(upsilon: Callable[[Tree, History], Tree]) -> optax.GradientTransformationExtraArgs:
    """An expert whose next point is `upsilon(start, history)`. It can join `fmgd`.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        upsilon: A pure function of the params given to `init` and a `History` of at
            least one round. It returns a point, which it must keep in the domain.

    Examples:
        >>> def upsilon(start, history):
        ...     return start - history.gradient_sum / jnp.sqrt(history.rounds)
        >>> expert, params = experts.closed_form(upsilon), jnp.zeros(2)
        >>> print(expert.update(jnp.ones(2), expert.init(params), params)[0])
        [-1. -1.]
    """
    if not callable(upsilon):
        raise TypeError(
            f"upsilon is {upsilon!r}. Pass a function upsilon(start, history) -> point."
        )

    def evaluate(start: Tree, history: History, constants: None) -> Tree:
        point = upsilon(start, history)
        shapes = [jax.tree.map(jnp.shape, tree) for tree in (point, start)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"upsilon returned shapes {shapes[0]}, but params have {shapes[1]}. "
                "Return a point shaped like start."
            )
        return _tree.cast_like(point, start)

    name = getattr(upsilon, "__name__", "<")
    label = "closed_form" if name.startswith("<") else f"closed_form({name})"
    return from_closed_form(ClosedForm(lambda start: (start, None), evaluate), Traits(label))
