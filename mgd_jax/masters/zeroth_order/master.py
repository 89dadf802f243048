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
from mgd_jax.masters.zeroth_order import _gauge, _queries
from mgd_jax.masters.zeroth_order._gauge import Gauge
from mgd_jax.masters.zeroth_order._queries import Corners, Sphere

# Not a Python int, which `optax.inject_hyperparams` would trace.
_TWO = np.int32(2)


class Query(NamedTuple):
    """How a point that is played for its loss alone differs from its optimizer's own.

    `baseline` is the running mean of the losses less the last accepted one, or None if the loss is
    taken as it is.
    """

    offset: Tree
    baseline: jax.Array | None


class ZerothOrderState(NamedTuple):
    """The state of `zeroth_order`.

    `query` is None with two points. `gauge` holds the running statistics of the loss values.
    """

    center: Tree
    optimizer_state: optax.OptState
    key_data: jax.Array
    rounds: jax.Array
    query: Query | None
    gauge: Gauge | None = None  # None only in a pickle of format 2.

    def needs(self, inner: Need) -> Need:
        """It needs loss values, from which it makes the gradients for all inside it."""
        own = Need.VALUES if self.query is None else Need.VALUES | Need.OWN_VALUE
        return inner & ~Need.GRADIENT | own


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
        inradius = domain.inradius(
            jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), start)
        )
    if (
        jax.tree.leaves(start)
        and not _checks.is_traced((radius, inradius))
        and np.asarray(radius) >= float(inradius)
    ):
        raise ValueError(
            f"radius is {radius}, but the largest ball in the domain has radius "
            f"{float(inradius):.3g}. Pass a smaller one, or None."
        )


def _count(rounds: jax.Array, like: Tree) -> jax.Array:
    return rounds.astype(_tree.float_dtype(like)) + 1


def _feedback(name: str, points: int, extra_args: ExtraArgs) -> Any:
    if extra_args.get(name) is None:
        raise TypeError(
            f"zeroth_order with points={points} needs {name}, and ignores the gradient. Call "
            f"update(None, state, params, {name}={'loss' if points == 1 else 'loss_function'})."
        )
    return extra_args[name]


def _one_number(name: str, value: ArrayLike) -> ArrayLike:
    if np.shape(value) != ():
        raise ValueError(
            f"{name} gives a loss of shape {np.shape(value)}. Reduce it to one number, as with "
            ".sum()."
        )
    return value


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

    A round in which a value is not finite is skipped.

    `update` ignores its gradient, which may be None. It goes on from the params that it is handed
    if `optimizer` does.

    Args:
        optimizer: Any optax optimizer, a master too.
        key: An int or a random key.
        domain: Where the queries must lie. The default is the optimizer's own, if it is one of ours
            with no optax wrapper around it, and otherwise the whole space.
        radius: δ, a number or a schedule. The default is a fraction of the domain's size, or of 1
            if there is none, and in a box each side has its own. It shrinks, but with two points
            only as far as the noise in the values allows. An isolated outlier then counts as a
            failure, and a single value counts from the running mean of the earlier ones.
        points: With 2, `update` needs `value_fn=f`. The params are y, or at the default radius a
            mean of the recent y while noise dominates the differences. With 1, the params are
            the query from the second round on, and `update` needs `value=f(params)`. That is far
            noisier.

    Examples:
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
        state, stats = inner.init(start), _gauge.begin(start, count == 2 and radius is None)
        traits_of(inner, state).require_any_point()
        query = Query(optax.tree.zeros_like(start), stats.level if radius is None else None)
        key_data = jax.random.key_data(first_key)
        return ZerothOrderState(
            start, state, key_data, jnp.int32(0), query if count == 1 else None, stats
        )

    def region(
        center: Tree, rounds: jax.Array, relative_radius: jax.Array | None = None
    ) -> Sphere | Corners:
        """Where the round with this index queries. A radius that does not fit is NaN."""
        if radius is not None:
            inradius = convex_set.inradius(center)
            given = rate_at(radius, rounds).astype(inradius.dtype)
            fits = (given < inradius) | isinstance(convex_set, Custom)
            return Sphere(convex_set, jnp.where(fits, given, jnp.nan))
        if relative_radius is None:
            schedule = _gauge.one_point_radius if count == 1 else _gauge.noiseless_radius
            relative_radius = schedule(_count(rounds, center))
        return _queries.around(convex_set, center, relative_radius)

    def descend(
        change: jax.Array,
        offset: Tree,
        is_usable: jax.Array,
        center: Tree,
        state: ZerothOrderState,
        extra_args: ExtraArgs,
    ) -> ZerothOrderState:
        """Steps on the estimate from the loss's `change` over the `offset`, or else stays."""
        dimension, length = _tree.size(center) - convex_set.sums_to_one, _tree.norm(offset)
        slope = dimension * _tree.ratio(jnp.where(is_usable, change, 0), length)
        estimate = jax.tree.map(lambda component: slope * _tree.ratio(component, length), offset)
        extras = {**extra_args, "grad": estimate} if "grad" in extra_args else extra_args
        updates, inner_state = inner.update(estimate, state.optimizer_state, center, **extras)
        old = center, state.optimizer_state
        new = _tree.cast_like((optax.tree.add(center, updates), inner_state), old)
        center, inner_state = optax.tree.where(is_usable, new, old)
        rounds = optax.safe_increment(state.rounds)
        center = region(center, rounds).inset(center)
        return state._replace(center=center, optimizer_state=inner_state, rounds=rounds)

    def advance_two_point(
        _: Tree, state: ZerothOrderState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        loss = _with_arguments(_feedback("value_fn", count, extra_args), extra_args)
        key_data, draw_key = _draws.split(state.key_data, first_key, 1)
        stats, t = cast(Gauge, state.gauge), _count(state.rounds, point)
        center = point if radius is not None else edited_center(state, point)
        center = region(center, state.rounds).inset(center)
        relative_radius, is_noise_dominated = _gauge.two_point_radius(
            stats, t, _queries.max_radius(convex_set, point)
        )
        is_probe, probe_radius = _gauge.probe(state.rounds, t)
        is_probe &= radius is None

        # Only the queries keep a wide radius from the edge, so the point can still reach it.
        wide = region(center, state.rounds, relative_radius)
        middle, offset = wide.inset(center), wide.draw(draw_key, point)
        scale = jnp.where(is_probe, probe_radius / relative_radius, 1)
        queries = (optax.tree.add_scale(middle, signed, offset) for signed in (scale, -scale))
        values = [_one_number("value_fn", loss(convex_set.project(x))) for x in queries]
        change = _gauge.difference(values[0], values[1], t.dtype)

        is_usable = jnp.isfinite(change)
        if radius is None:
            change, is_usable, stats = _gauge.screen_pair(
                stats, values, change, relative_radius, is_probe
            )
            measured = _gauge.record_noise(stats, change, probe_radius, t)
            stats = optax.tree.where(is_probe & (stats.doubts == 0), measured, stats)
        state = descend(change / 2, offset, is_usable, center, state, extra_args)
        if radius is None:
            averaged = _gauge.average(
                stats, optax.tree.sub(state.center, center), is_noise_dominated, t
            )
            stats = optax.tree.where(is_usable, averaged, stats)
        state = state._replace(key_data=key_data, gauge=stats)
        return proposed(state, point), state

    def advance_one_point(
        _: Tree, state: ZerothOrderState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        (offset, baseline), stats = cast(Query, state.query), cast(Gauge, state.gauge)
        value = _one_number("value", _feedback("value", count, extra_args))
        if baseline is None:
            change = _gauge.difference(value, 0, stats.level.dtype)
            is_usable = jnp.isfinite(change)
        else:
            t = _count(state.rounds, point)
            change, is_usable, baseline, stats = _gauge.screen_one(stats, value, baseline, t)
        # The first params are no query: their offset is 0, and so is the estimate.
        state = descend(change, offset, is_usable, edited_center(state, point), state, extra_args)
        key_data, draw_key = _draws.split(state.key_data, first_key, 1)
        offset = region(state.center, state.rounds).draw(draw_key, point)
        state = state._replace(key_data=key_data, query=Query(offset, baseline), gauge=stats)
        return proposed(state, point), state

    def proposed(state: ZerothOrderState, point: Tree) -> Tree:
        offset = cast(Gauge, state.gauge).lag if state.query is None else state.query.offset
        if offset is None:
            return state.center
        moved = convex_set.project(optax.tree.add(state.center, offset))
        return optax.tree.where(state.rounds == 0, state.center, moved)

    def edited_center(state: ZerothOrderState, point: Tree) -> Tree:
        return optax.tree.add(state.center, optax.tree.sub(point, proposed(state, point)))

    advance = advance_one_point if count == 1 else advance_two_point
    plain = as_optimizer(begin, advance, traits, proposed=proposed, shows_nan=True)

    def update(
        updates: Tree, state: ZerothOrderState, params: Tree = None, **extra_args: object
    ) -> tuple[Tree, ZerothOrderState]:
        if state.gauge is None:
            raise TypeError(
                "state is from an earlier release of zeroth_order. Pass it through "
                "mgd_jax.upgrade(saved, optimizer, params)."
            )
        if params is None and updates is None:
            updates = state.center  # So that the error names the params.
        elif updates is None:
            updates = params
        return plain.update(updates, state, params, **extra_args)

    return Optimizer(plain.init, update).telling(traits)
