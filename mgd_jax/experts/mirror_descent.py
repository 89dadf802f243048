"""Online mirror descent, lazy and agile."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._schedules import rate_at, schedule_clock, tick
from mgd_jax._core._traits import describe
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import LearningRate, Scalars
from mgd_jax._numerics._square_sum import SquareSum
from mgd_jax.domains._base import ConvexSet, Domain, first_point, locate_start, require_bounded
from mgd_jax.domains._custom import as_convex_set
from mgd_jax.experts._history import History
from mgd_jax.experts._rules import ClosedForm, Iteration, from_closed_form, from_iteration
from mgd_jax.regularizers._base import MirrorMap, Regularizer, as_mirror_map, inner_floor
from mgd_jax.regularizers.quadratic import Quadratic


class LazyOMDConstants(NamedTuple):
    """The scalars that lazy mirror descent works out once.

    Attributes:
        entry: The scalars that rebuild the projected start, which is the first point.
        floor: How far inside to move a coordinate at which ∇φ is infinite.
        even: Whether `level` is a true bound. It is false only in states of format 1.
        level: Its magnitude bounds the ℓ∞ norm of the first point.
        stride: √(ρD), the numerator of the default rate √(ρD/Σ‖g‖²).
    """

    entry: Scalars
    floor: jax.Array
    even: jax.Array
    level: jax.Array
    stride: jax.Array | None


class AgileOMDState(NamedTuple):
    """The state of `agile_omd`. `stride` is the numerator of the default rate, stride/√Σ‖g‖²."""

    point: Tree
    dual_point: Tree
    rounds: jax.Array | None
    gradient_norms: SquareSum | None
    stride: jax.Array | None


def checked_domain(domain: Domain, learning_rate: LearningRate | None) -> ConvexSet:
    """Checks a domain and a rate, and that there is a default if the rate is None."""
    convex_set = as_convex_set(domain)
    _checks.rate(learning_rate)
    if learning_rate is None:
        remedy = "Pass a learning_rate, or use a bounded domain."
        require_bounded(convex_set, "learning_rate=None", remedy)
    return convex_set


def _checked(
    regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None
) -> tuple[MirrorMap, ConvexSet]:
    mirror_map = as_mirror_map(regularizer)
    convex_set = checked_domain(domain, learning_rate)
    mirror_map.check(convex_set)
    return mirror_map, convex_set


def descend(origin: Tree, rate: ArrayLike, direction: Tree) -> Tree:
    """origin − rate·direction, in the dtype of `origin`."""
    rate = jnp.asarray(rate, _tree.float_dtype(origin))
    return jax.tree.map(lambda x, d: x - rate * d, origin, direction)


def lazy_omd(
    regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """Lazy online mirror descent, or dual averaging. It has a closed form.

    x ← to_primal(∇φ(x₁) − η·Σg), with η this round's rate.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        regularizer: The mirror map φ.
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is √(ρD/Σ‖g‖²) in the dual
            norm, with ρ the strong convexity and D the largest divergence from x₁.
            On the simplex, g counts without its mean.

    Examples:
        >>> expert = experts.lazy_omd(
        ...     regularizers.negative_entropy(), domains.simplex(), 1.0
        ... )
        >>> params, gradient = jnp.array([0.5, 0.5]), jnp.array([0.0, 1.0])
        >>> print(params + expert.update(gradient, expert.init(params), params)[0])
        [0.7311 0.2689]

    Nesterov (2009), Primal-dual subgradient methods for convex problems.
    """
    phi, convex_set = _checked(regularizer, domain, learning_rate)

    def prepare(start: Tree) -> tuple[Tree, LazyOMDConstants]:
        scalars = locate_start(convex_set, start)
        first = first_point(convex_set, start, scalars)
        floor = inner_floor(first, convex_set)
        rate_scale = phi.rate_scale(first, convex_set, floor) if learning_rate is None else None
        return first, LazyOMDConstants(
            scalars, floor, jnp.array(True), _tree.max_norm(first), rate_scale
        )

    def dual_point(start: Tree, history: History, constants: Any) -> Tree:
        if learning_rate is None:
            use_max = phi.uses_max_norm(convex_set)
            rate = (history.max_norms if use_max else history.l2_norms).rate(constants.stride)
        else:
            rate = rate_at(learning_rate, history.rounds - 1)
        first = functools.partial(first_point, convex_set, start, constants.entry)
        largest = jnp.where(constants.even, jnp.abs(constants.level), jnp.inf)
        anchor = phi.rebuilt_anchor(first, constants.floor, _tree.size(start), largest)
        return descend(anchor, rate, history.gradient_sum)

    def solve(
        start: Tree, history: History, constants: LazyOMDConstants, *guess: Scalars
    ) -> tuple[Scalars]:
        return (phi.locate(dual_point(start, history, constants), convex_set, *guess),)

    def evaluate(
        start: Tree, history: History, constants: LazyOMDConstants, *solved: Scalars
    ) -> Tree:
        theta = dual_point(start, history, constants)
        return phi.place(theta, convex_set, *solved) if solved else phi.to_primal(theta, convex_set)

    label = describe("lazy_omd", phi.label, learning_rate=learning_rate)
    centered = (
        None if convex_set.sums_to_one and learning_rate is not None else convex_set.sums_to_one
    )
    return from_closed_form(
        ClosedForm(prepare, evaluate, centered, solve), convex_set.traits(label)
    )


def agile_rate_factor(domain: ConvexSet) -> float:
    """The share of the default rate that an agile Euclidean step takes.

    A step that could cross the simplex is cut off at its faces, and what is left of the noise then
    piles weight on a few coordinates. Half of it adds at most a quarter to the bound.
    """
    return 0.5 if domain.sums_to_one else 1.0


class Agile:
    """The steps of agile mirror descent, for the experts that are built on them."""

    def __init__(
        self, regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None
    ) -> None:
        self.phi, self.domain = _checked(regularizer, domain, learning_rate)
        self.learning_rate = learning_rate

    def begin(self, start: Tree) -> AgileOMDState:
        """The state before the first round."""
        first = first_point(self.domain, start)
        floor = inner_floor(first, self.domain)
        dual = None if isinstance(self.phi, Quadratic) else self.phi.anchor(first, floor)
        state = AgileOMDState(first, dual, schedule_clock(self.learning_rate), None, None)
        if self.learning_rate is not None:
            return state
        norms = SquareSum.zeros(_tree.float_dtype(first))
        rate_scale = self.phi.rate_scale(first, self.domain, floor)
        if isinstance(self.phi, Quadratic):
            rate_scale *= agile_rate_factor(self.domain)
        return state._replace(gradient_norms=norms, stride=rate_scale)

    def effective_gradient(self, gradient: Tree) -> Tree:
        """The gradient to pass to `move`: at the default rate, only its tangent part."""
        return self.domain.tangent(gradient) if self.learning_rate is None else gradient

    def move(self, state: Any, direction: Tree, counted: Tree) -> AgileOMDState:
        """A step against `direction`. The default rate adds up the norms of what is `counted`."""
        if self.learning_rate is None:
            dual_norm = _tree.max_norm if self.phi.uses_max_norm(self.domain) else _tree.norm
            norms = state.gradient_norms.add(dual_norm(counted))
            rate = norms.rate(state.stride)
        else:
            norms, rate = None, rate_at(self.learning_rate, state.rounds)
        dual = state.point if state.dual_point is None else state.dual_point
        point, dual = self.phi.mirror(descend(dual, rate, direction), self.domain)
        return AgileOMDState(point, dual, tick(state.rounds), norms, state.stride)


def _agile(
    regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None
) -> Iteration[AgileOMDState]:
    agile = Agile(regularizer, domain, learning_rate)

    def step(gradient: Tree, state: AgileOMDState, /, **extra_args: object) -> AgileOMDState:
        gradient = agile.effective_gradient(gradient)
        return agile.move(state, gradient, gradient)

    return Iteration(agile.begin, step)


def agile_omd(
    regularizer: Regularizer, domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """Agile online mirror descent, which projects after every step.

    x ← to_primal(∇φ(x) − η·g). It has no closed form.

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        regularizer: The mirror map φ.
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is that of `lazy_omd`, and half of it
            for the quadratic on the simplex.

    Examples:
        >>> expert = experts.agile_omd(
        ...     regularizers.negative_entropy(), domains.simplex(), 1.0
        ... )
        >>> params, gradient = jnp.array([0.5, 0.5]), jnp.array([1.0, 0.0])
        >>> print(params + expert.update(gradient, expert.init(params), params)[0])
        [0.2689 0.7311]

    Beck and Teboulle (2003), Mirror descent and nonlinear projected subgradient
    methods for convex optimization.
    """
    rule = _agile(regularizer, domain, learning_rate)
    label = describe("agile_omd", as_mirror_map(regularizer).label, learning_rate=learning_rate)
    return from_iteration(rule, as_convex_set(domain).traits(label))


def ogd(
    domain: Domain, learning_rate: LearningRate | None = None
) -> optax.GradientTransformationExtraArgs:
    """Online gradient descent: agile mirror descent with the quadratic regularizer.

    x ← project(x − η·g).

    Its point follows from the gradients alone, so it ignores edits to the params.

    Args:
        domain: Where the points must lie.
        learning_rate: A number or a schedule. The default is R/√(2·Σ‖g‖²), with R the
            distance from the start to the farthest point of the domain. On the simplex it is half
            of that, and g counts without its mean.

    Examples:
        >>> expert, params = experts.ogd(domains.l2_ball(), 1.0), jnp.zeros(2)
        >>> print(expert.update(jnp.array([3.0, 4.0]), expert.init(params), params)[0])
        [-0.6 -0.8]

    Zinkevich (2003), Online convex programming and generalized infinitesimal gradient
    ascent.
    """
    rule = _agile(Quadratic(), domain, learning_rate)
    label = describe("ogd", learning_rate=learning_rate)
    return from_iteration(rule, as_convex_set(domain).traits(label))


def scaled_ogd(domain: Domain, rate_scale: jax.Array) -> optax.GradientTransformationExtraArgs:
    """`ogd` at the rate rate_scale/√Σ‖g‖²."""
    plain = _agile(Quadratic(), domain, None)
    rule = plain._replace(begin=lambda start: plain.begin(start)._replace(stride=rate_scale))
    return from_iteration(rule, as_convex_set(domain).traits("ogd"))
