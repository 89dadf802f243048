"""MetaGrad, which runs a quadratic surrogate at every learning rate that could be best."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._optimizer import optimizer
from mgd_jax._core._tree import Tree
from mgd_jax._numerics import _branching
from mgd_jax._numerics._precision import precise
from mgd_jax.domains._base import ConvexSet, Domain, first_point, require_bounded
from mgd_jax.domains._box import Box
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.experts import _full_matrix
from mgd_jax.masters.metagrad import _controller as control
from mgd_jax.masters.metagrad._controller import Controller


class MetaGradState(NamedTuple):
    """The state of `metagrad`, with a leading axis of slots on `points` and `curvature`.

    In the diagonal version each array, the controller's too, is a tree like the params,
    and `curvature` is σ²Λ. In the full one, `points` is flat and `curvature` is a
    square root of Λ⁻¹/σ².
    """

    start: Tree
    points: Tree
    curvature: Tree
    controller: Controller
    rounds: jax.Array

    @property
    def expert_weights(self) -> jax.Array:
        """The weights from the largest rate down, averaged over any coordinates."""
        if jnp.ndim(jax.tree.leaves(self.rounds)[0]):  # A batch of states, as from a sweep.
            return jax.vmap(lambda state: state.expert_weights)(self)
        copies = zip(*map(jax.tree.leaves, self.controller), strict=True)
        total = sum(control.ranked_weights(Controller(*copy)) for copy in copies)
        return total / jnp.sum(total)


#: A slot's point and factor, or those of all slots.
_Slot: TypeAlias = tuple[jax.Array, ...]
#: A leaf's point, start, points, curvature and controller.
_Leaf: TypeAlias = tuple[jax.Array, jax.Array, jax.Array, jax.Array, Controller]


class _Tuning(NamedTuple):
    sigma: ArrayLike | None
    gradient_bound: ArrayLike | None
    reset: bool

    def begin(self, diameter: jax.Array) -> Controller:
        if self.gradient_bound is None:
            return control.adaptive(jnp.zeros_like(diameter))
        return control.fixed(diameter * jnp.asarray(self.gradient_bound, diameter.dtype))

    def learn(
        self, controller: Controller, regrets: jax.Array, size: jax.Array
    ) -> tuple[Controller, jax.Array]:
        if self.gradient_bound is None:
            return control.adapt(controller, regrets, size, self.reset)
        return control.reweigh(controller, controller.rates * regrets), controller.rates == 0

    def scale(self, diameter: jax.Array) -> jax.Array:
        return diameter if self.sigma is None else jnp.full_like(diameter, self.sigma)


def _expert_step(
    rank_one_update: Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]],
    x: jax.Array,
    curvature: jax.Array,
    gradient: jax.Array,
    rate: jax.Array,
    regret: jax.Array,
    sigma: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """An expert's point before its projection, and its curvature. `regret` is ⟨w − wᵑ, g⟩.

    `rank_one_update(curvature, u)` adds uuᵀ to σ²Λ, and also returns (σ²Λ)⁻¹u.
    """
    curvature, solved = rank_one_update(curvature, 2**0.5 * sigma * (rate * gradient))
    return x - (1 - 2 * rate * regret) * sigma / 2**0.5 * solved, curvature


def _diagonal_update(curvature: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    curvature += vector**2
    return curvature, vector / curvature


def _full(domain: ConvexSet, tuning: _Tuning) -> optax.GradientTransformationExtraArgs:
    def begin(start: Tree) -> MetaGradState:
        size = _full_matrix.dimension(start, "metagrad", "metagrad(box, diagonal=True)")
        first, dtype = first_point(domain, start), _tree.float_dtype(start)
        controller = tuning.begin(domain.diameter(start).astype(dtype))
        slots, size = len(controller.rates), max(size, 1)
        flat = _full_matrix.flatten(first)[0] if jax.tree.leaves(first) else jnp.zeros(1)
        factors = jnp.tile(jnp.eye(size, dtype=dtype), (slots, 1, 1))
        return MetaGradState(first, jnp.tile(flat, (slots, 1)), factors, controller, jnp.int32(0))

    def advance(gradient: Tree, state: MetaGradState, point: Tree) -> tuple[Tree, MetaGradState]:
        first, unravel = _full_matrix.flatten(state.start)
        if not first.size:
            return point, state
        flat_gradient, diameter = (
            _full_matrix.flatten(domain.tangent(gradient))[0],
            domain.diameter(point),
        )
        sigma, rates = tuning.scale(diameter), state.controller.rates
        played = control.tilted_weights(state.controller) @ state.points
        regrets = (played[None] - state.points) @ flat_gradient
        controller, restarts = tuning.learn(
            state.controller, regrets, diameter * _tree.norm(flat_gradient)
        )

        def visit(slot: jax.Array, stacks: _Slot) -> _Slot:
            def newton_step() -> _Slot:
                x, factor = (stack[slot] for stack in stacks)
                target, factor = _expert_step(
                    _full_matrix.rank_one_update,
                    x,
                    factor,
                    flat_gradient,
                    rates[slot],
                    regrets[slot],
                    sigma,
                )
                return _full_matrix.project(domain, target, factor, x, unravel), factor

            def restart() -> _Slot:
                return first, jnp.eye(first.size, dtype=first.dtype)

            def update() -> _Slot:
                new = _branching.cond(restarts[slot], restart, newton_step)
                return tuple(s.at[slot].set(n) for s, n in zip(stacks, new, strict=True))

            return _branching.cond(rates[slot] > 0, update, lambda: stacks)

        # A loop and not a vmap, so that idle slots and points inside cost nothing.
        points, factors = _branching.loop(0, len(rates), visit, (state.points, state.curvature))
        next_point = unravel(control.tilted_weights(controller) @ points)
        next_state = MetaGradState(
            state.start, points, factors, controller, optax.safe_increment(state.rounds)
        )
        return _full_matrix.shard_like(next_point, point), next_state

    exact = precise(advance)
    return optimizer(begin, lambda *args, **_: exact(*args), domain.traits("metagrad"))


def _by_leaf(
    function: Callable[..., _Leaf], rounds: jax.Array, like: Tree, *trees: Tree
) -> tuple[Tree, MetaGradState]:
    """Maps a function over the leaves, and regroups what it returns."""
    outer = _tree.structure(like)
    results = outer.flatten_up_to(jax.tree.map(function, like, *trees))
    # Unlike jax.tree.transpose, this also works for a tree with no leaves.
    rows = list(map(jax.tree.leaves, results))
    fields = (outer.unflatten(row[i] for row in rows) for i in range(4 + len(Controller._fields)))
    point, start, points, curvature, *controller = fields
    return point, MetaGradState(start, points, curvature, Controller(*controller), rounds)


def _diagonal(box: Box, tuning: _Tuning) -> optax.GradientTransformationExtraArgs:
    def begin_leaf(first: jax.Array, width: jax.Array) -> _Leaf:
        controller = tuning.begin(width)
        ones = jnp.ones_like(controller.rates)
        return first, first, first[None] * ones, ones, controller

    def advance_leaf(
        gradient: jax.Array, lower: jax.Array, upper: jax.Array, *leaves: jax.Array
    ) -> _Leaf:
        first, points, curvature = leaves[:3]
        before, width = (Controller(*leaves[3:]), jnp.zeros_like(gradient) + upper - lower)
        played = jnp.sum(control.tilted_weights(before) * points, axis=0)
        regrets = (played[None] - points) * gradient[None]
        controller, restarts = tuning.learn(before, regrets, width * jnp.abs(gradient))

        sigma = tuning.scale(width)[None]
        points, curvature = _expert_step(
            _diagonal_update, points, curvature, gradient[None], before.rates, regrets, sigma
        )
        points = jnp.where(restarts, first[None], jnp.clip(points, lower[None], upper[None]))
        played = jnp.sum(control.tilted_weights(controller) * points, axis=0)
        return played, first, points, jnp.where(restarts, 1, curvature), controller

    def begin(start: Tree) -> MetaGradState:
        return _by_leaf(begin_leaf, jnp.int32(0), first_point(box, start), box.widths(start))[1]

    def advance(
        gradient: Tree, state: MetaGradState, point: Tree, /, **extra_args: object
    ) -> tuple[Tree, MetaGradState]:
        sides = (optax.tree.add(optax.tree.zeros_like(point), s) for s in box.sides(point))
        trees = gradient, *sides, state.start, state.points, state.curvature, *state.controller
        return _by_leaf(advance_leaf, optax.safe_increment(state.rounds), *trees)

    return optimizer(begin, advance, box.traits("metagrad(diagonal)"))


def metagrad(
    domain: Domain,
    sigma: ArrayLike | None = None,
    *,
    diagonal: bool = False,
    gradient_bound: ArrayLike | None = None,
    reset: bool = True,
) -> optax.GradientTransformationExtraArgs:
    """A master over learning rates, with logarithmic regret on curved losses.

    For each rate η, an expert wᵑ takes Λ += 2η²ggᵀ and then
    wᵑ ← wᵑ − (1 + 2η⟨wᵑ − w, g⟩)·ηΛ⁻¹g, projected in the norm of Λ. The master plays
    w = Σpηwᵑ/Σpη, and updates p ← p·exp(z − z²) with z = η⟨w − wᵑ, g⟩.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: A bounded domain. The diagonal version needs a box.
        sigma: About how far the optimum is from the start; Λ begins as I/σ². The
            default is the diameter, in the diagonal version that of each coordinate.
        diagonal: Whether each coordinate runs alone, at O(d) a round. The full version
            costs O(d²) and takes at most 1,000 parameters.
        gradient_bound: G ≥ ‖g‖, or ≥ each |gᵢ| in the diagonal version. It fixes the
            rates at 2⁻ⁱ/(5DG), as in 2016. Without it, z is clipped and the rates
            follow the gradients.
        reset: Whether the weights start again after the gradients have grown by a
            large factor. False keeps the clipping alone. A `gradient_bound` leaves it unused.

    Examples:
        >>> master = mgd_jax.metagrad(domains.box(-1.0, 1.0), 1.0, diagonal=True)
        >>> params, state = jnp.zeros(1), master.init(jnp.zeros(1))
        >>> for _ in range(2):
        ...     updates, state = master.update(jnp.ones(1), state, params)
        ...     params += updates
        >>> print(params)
        [-0.1481]

    Van Erven, Koolen and van der Hoeven (2021), MetaGrad: Adaptation using Multiple
    Learning Rates in Online Learning.
    """
    convex_set = as_convex_set(domain)
    require_bounded(convex_set, "metagrad", "Pass a ball or a box that holds the optimum.")
    _checks.positive("sigma", sigma, optional=True)
    _checks.positive("gradient_bound", gradient_bound, optional=True)
    tuning = _Tuning(sigma, gradient_bound, reset)
    if not diagonal:
        return _full(convex_set, tuning)
    if not isinstance(convex_set, Box):
        raise ValueError(
            f"domain is {domain}, but diagonal=True runs each coordinate alone and so "
            "needs a box. Pass domains.box(lower, upper), or diagonal=False."
        )
    return _diagonal(convex_set, tuning)
