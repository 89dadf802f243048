"""Runs any optimizer on loss values alone."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import as_transformation
from mgd_jax._core._optimizer import optimizer as as_optimizer
from mgd_jax._core._schedules import rate_at
from mgd_jax._core._traits import Need, Optimizer, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import ExtraArgs, KeyLike, LearningRate
from mgd_jax._numerics import _draws
from mgd_jax.domains import unconstrained
from mgd_jax.domains._base import ConvexSet, Domain
from mgd_jax.domains._custom import Custom, as_convex_set

# Not a Python int, which `optax.inject_hyperparams` would trace.
_TWO = np.int32(2)


class Query(NamedTuple):
    """How a point that is played for its loss alone differs from its optimizer's own.

    `baseline` is the usual loss, or None if the loss is taken as it is.
    """

    offset: Tree
    baseline: jax.Array | None


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`. `query` is None with two points."""

    center: Tree
    optimizer_state: optax.OptState
    key_data: jax.Array
    rounds: jax.Array
    query: Query | None

    def needs(self, inner: Need) -> Need:
        """Loss values, from which it makes the gradients for all inside it."""
        own = Need.VALUES if self.query is None else Need.VALUES | Need.OWN_VALUE
        return inner & ~Need.GRADIENT | own


def _direction(key: jax.Array, like: Tree, domain: ConvexSet) -> Tree:
    """A uniform unit vector in the plane of the domain, whatever the leaves' shapes."""
    leaves = jax.tree.leaves(like)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    flat = jax.random.normal(key, (_tree.size(like),), _tree.float_dtype(like))
    # The zeros bring each leaf's sharding.
    parts = zip(leaves, jnp.split(flat, ends), strict=False)
    normal = [jnp.zeros_like(leaf) + part.reshape(leaf.shape) for leaf, part in parts]
    direction = domain.tangent(_tree.structure(like).unflatten(normal))
    return optax.tree.scale(_tree.ratio(1, _tree.norm(direction)), direction)


def _domain_for(inner: optax.GradientTransformation, domain: Domain | None) -> ConvexSet:
    traits = traits_of(inner)
    if domain is not None:
        return as_convex_set(domain)
    if traits.constrained and traits.domain is None:
        raise ValueError(
            "domain is None, and the optimizer's experts have different domains. Pass the one that "
            "the queries must stay in, or domains.unconstrained()."
        )
    return cast(ConvexSet, traits.domain or unconstrained())


def _check_radius(radius: LearningRate | None, domain: ConvexSet, start: Tree) -> None:
    if radius is None or isinstance(domain, Custom):
        return
    with jax.ensure_compile_time_eval():
        radius = radius(jnp.int32(0)) if callable(radius) else radius
        room = domain.inradius(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), start))
    if (
        jax.tree.leaves(start)
        and not _checks.is_traced((radius, room))
        and np.asarray(radius) >= float(room)
    ):
        raise ValueError(
            f"radius is {radius}, but the largest ball in the domain has radius "
            f"{float(room):.3g}. Pass a smaller one, or None."
        )


def _radius(
    radius: LearningRate | None, points: int, domain: ConvexSet, center: Tree, rounds: jax.Array
) -> jax.Array:
    """δ for the round with this index. One that does not fit in the domain is NaN."""
    room = domain.inradius(center)
    if radius is not None:
        given = rate_at(radius, rounds).astype(room.dtype)
        return jnp.where((given < room) | isinstance(domain, Custom), given, jnp.nan)
    count, eps = rounds.astype(room.dtype) + 1, jnp.finfo(room.dtype).eps
    # Any closer, the difference of two losses would be mostly rounding.
    part = count**-0.25 / 2 if points == 1 else jnp.maximum(count**-0.5 / 4, 3 * eps**0.5)
    resolved = jnp.minimum(64 * eps * _tree.norm(center), room / 2)
    return jnp.maximum(part * jnp.where(room < jnp.inf, room, 1), resolved)


def _feedback(name: str, points: int, extra_args: ExtraArgs) -> Any:
    if extra_args.get(name) is None:
        raise TypeError(
            f"zeroth_order with points={points} needs {name}, and ignores the gradient. Call "
            f"update(None, state, params, {name}={'loss' if points == 1 else 'loss_function'})."
        )
    return extra_args[name]


def _one_number(name: str, value: ArrayLike, like: Tree) -> jax.Array:
    if np.shape(value) != ():
        raise ValueError(
            f"{name} gives a loss of shape {np.shape(value)}. Reduce it to one number, as with "
            ".sum()."
        )
    return jnp.asarray(value, _tree.float_dtype(like))


def _with_arguments(
    function: Callable[..., ArrayLike], extra_args: ExtraArgs
) -> Callable[..., ArrayLike]:
    """`function` with the extra arguments that it names bound, as optax's line searches do."""
    try:
        names = list(inspect.signature(function).parameters)[1:]
    except ValueError:  # A builtin may have no signature.
        return function
    return functools.partial(function, **{k: extra_args[k] for k in names if k in extra_args})


def zeroth_order(
    optimizer: optax.GradientTransformation,
    key: KeyLike,
    domain: Domain | None = None,
    *,
    radius: LearningRate | None = None,
    points: int | np.integer = _TWO,
) -> optax.GradientTransformationExtraArgs:
    """Feeds `optimizer` gradients that are estimated from one or two loss values a round.

    With s a random unit vector, the estimate at y is (d/2δ)·(f(y + δs) − f(y − δs))·s, or
    (d/δ)·f(y + δs)·s. Either is unbiased for f averaged over a ball of radius δ. The point y keeps
    δ away from the domain's edge, so that every query lies inside.

    `update` ignores its gradient, which may be None. It goes on from the params that it is handed
    if `optimizer` does.

    Args:
        optimizer: Any optax optimizer, a master too.
        key: An int or a random key.
        domain: Where the queries must lie. The default is the optimizer's own, if it is one of ours
            with no optax wrapper around it, and otherwise the whole space.
        radius: δ, a number or a schedule. By default it shrinks from a part of the largest ball in
            the domain, or of 1 if there is none, and a single value counts from the running mean
            of the earlier ones.
        points: With 2, the params are y, and `update` needs `value_fn=f`. With 1, the params are
            the query from the second round on, and `update` needs `value=f(params)`. That is far
            noisier.

    Example:
        >>> optimizer, params = mgd_jax.zeroth_order(optax.sgd(0.5), key=0), jnp.zeros(1)
        >>> loss = lambda x: jnp.sum((x - 3) ** 2)
        >>> print(optimizer.update(None, optimizer.init(params), params, value_fn=loss)[0])
        [3.]

    Flaxman, Kalai and McMahan (2005), Online convex optimization in the bandit setting. Agarwal,
    Dekel and Xiao (2010), Optimal Algorithms for Online Convex Optimization with Multi-Point Bandit
    Feedback.
    """
    inner = as_transformation("optimizer", optimizer)
    convex_set, first_key = _domain_for(inner, domain), _checks.random_key(key)
    count = _checks.count("points", points)
    _checks.number("points", count, "1 or 2", lambda value: value <= 2)
    if not callable(radius):
        _checks.positive("radius", radius, optional=True)
    traits = convex_set.traits("zeroth_order")
    inner = optax.with_extra_args_support(inner)

    def begin(start: Tree) -> ZerothOrderState:
        _check_radius(radius, convex_set, start)
        state, baseline = inner.init(start), jnp.zeros((), _tree.float_dtype(start))
        traits_of(inner, state).require_any_point()
        query = Query(optax.tree.zeros_like(start), baseline if radius is None else None)
        key_data = jax.random.key_data(first_key)
        return ZerothOrderState(start, state, key_data, jnp.int32(0), query if count == 1 else None)

    def descend(
        slope: jax.Array,
        direction: Tree,
        center: Tree,
        state: ZerothOrderState,
        extra_args: ExtraArgs,
    ) -> tuple[ZerothOrderState, jax.Array]:
        """The next center with its δ, and the optimizer's next state."""
        dimension = _tree.size(center) - convex_set.sums_to_one
        estimate = optax.tree.scale(
            (dimension * slope).astype(_tree.float_dtype(center)), direction
        )
        extras = {name: value for name, value in extra_args.items() if name != "value_fn"}
        extras |= {"grad": estimate} if "grad" in extras else {}
        updates, inner_state = inner.update(estimate, state.optimizer_state, center, **extras)
        # The projection could hide a loss that is not finite, which the caller should see.
        center = jax.tree.map(lambda x, step: x + step + 0 * slope, center, updates)
        rounds = optax.safe_increment(state.rounds)
        delta = _radius(radius, count, convex_set, center, rounds)
        center = convex_set.inset(center, delta)
        return state._replace(center=center, optimizer_state=inner_state, rounds=rounds), delta

    def by_two(
        _: Tree, state: ZerothOrderState, point: Tree, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        loss = _with_arguments(_feedback("value_fn", count, extra_args), extra_args)
        key_data, draw_key = _draws.split(state.key_data, first_key, 1)
        direction = _direction(draw_key, point, convex_set)
        delta = _radius(radius, count, convex_set, point, state.rounds)
        center = convex_set.inset(point, delta)
        queries = (optax.tree.add_scale(center, step, direction) for step in (delta, -delta))
        ahead, behind = (_one_number("value_fn", loss(convex_set.project(x)), x) for x in queries)
        state = descend((ahead - behind) / (2 * delta), direction, center, state, extra_args)[0]
        return state.center, state._replace(key_data=key_data)

    def by_one(
        _: Tree, state: ZerothOrderState, point: Tree, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        offset, baseline = cast(Query, state.query)
        value = _one_number("value", _feedback("value", count, extra_args), point)
        excess = value if baseline is None else value - baseline
        if baseline is not None:
            baseline += excess / jnp.minimum(state.rounds + 1, 10)
        # The first params are no query: their offset is 0, and so is the estimate.
        delta = _tree.norm(offset)
        direction = optax.tree.scale(_tree.ratio(1, delta), offset)
        center = optax.tree.add(state.center, optax.tree.sub(point, proposed(state, point)))
        state, delta = descend(_tree.ratio(excess, delta), direction, center, state, extra_args)
        key_data, draw_key = _draws.split(state.key_data, first_key, 1)
        offset = optax.tree.scale(delta, _direction(draw_key, point, convex_set))
        state = state._replace(key_data=key_data, query=Query(offset, baseline))
        return proposed(state, point), state

    def proposed(state: ZerothOrderState, point: Tree) -> Tree:
        if state.query is None:
            return state.center
        query = convex_set.project(optax.tree.add(state.center, state.query.offset))
        return optax.tree.where(state.rounds == 0, state.center, query)

    advance = by_one if count == 1 else by_two
    plain = as_optimizer(begin, advance, traits, proposed=proposed, shows_nan=True)

    def update(
        updates: Tree, state: ZerothOrderState, params: Tree = None, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        if params is None and updates is None:
            updates = state.center  # So that the error names the params.
        elif updates is None:
            updates = params
        return plain.update(updates, state, params, **extra_args)

    return Optimizer(plain.init, update).telling(traits)
