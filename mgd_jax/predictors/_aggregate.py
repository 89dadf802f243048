"""The master of predictors. Every front end's round of aggregation is `Aggregate.score`."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _plain, _tree
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray, MetaState
from mgd_jax.meta import MetaLearner, boa
from mgd_jax.meta._calling import check_learner
from mgd_jax.meta._full_information import BuiltInLearner, Round, among
from mgd_jax.predictors import _checked
from mgd_jax.predictors._base import Advice, AnyRow, Experts, Model, Predictor
from mgd_jax.predictors._blocks import Block
from mgd_jax.predictors._checked import Classes
from mgd_jax.predictors._kalman import Kalman
from mgd_jax.predictors._loss_scale import BY_ERROR, LossScale, Scaling
from mgd_jax.predictors._losses import ForecastLoss, Loss, Target, as_loss

_FARTHEST = 64


@_plain.saved
class AggregateState(NamedTuple):
    """The state of an aggregate, such as a linear learner. `mgd_jax.weights` reads its weights.

    Attributes:
        expert_weights: The weight of each expert. A family has one for each of its members.
        meta_state: The meta-learner's state.
        models: The state of each predictor.
        loss: The usual size of a round's losses, by which they are divided.
        block: The losses of late targets that the meta-learner has yet to get.
        error: The blend's recent absolute error, or 1 for classes, if predictions are clipped.
    """

    expert_weights: jax.Array
    meta_state: MetaState
    models: tuple[Tree, ...]
    loss: LossScale | None
    block: Block | None = None
    error: jax.Array | None = None


def _blend(weights: jax.Array, advice: Advice) -> Advice:
    """The weighted mean of those who are awake, as the advice of one expert."""
    shares = jnp.broadcast_to(among(weights, advice.awake, 0), advice.predictions.shape)
    anybody = jnp.any(advice.awake != 0, keepdims=True)
    return Advice(
        jnp.sum(shares * advice.predictions, -1, keepdims=True), anybody.astype(shares.dtype)
    )


def _joined(state: AggregateState, parts: Iterable[Advice]) -> Advice:
    """The experts' advice, clipped to `_FARTHEST` errors from that of the one with most weight.

    A weight falls only so fast, and a prediction that diverges would outrun it.
    """
    advice = Advice.join(parts)
    if state.error is None:
        return advice
    leader = jnp.argmax(among(state.expert_weights, advice.awake, 0))
    center = jnp.take(advice.predictions, leader[None], axis=-1)
    radius = jnp.where(state.error > 0, _FARTHEST * state.error, jnp.inf)
    return advice._replace(
        predictions=jnp.clip(advice.predictions, center - radius, center + radius)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Aggregate(Experts):
    """Experts under a meta-learner.

    Attributes:
        scaling: How the losses are scaled, or None if the meta-learner gets them as they are.
        linearize: Whether an expert's loss is the slope at the blend times its prediction, as in
            MGD. Otherwise it is that prediction's own loss, and is not scaled.
    """

    experts: tuple[Experts, ...]
    meta: MetaLearner
    loss: Loss
    scaling: Scaling | None = None
    linearize: bool = True

    def begin(self, prior: jax.Array, models: tuple[Tree, ...]) -> AggregateState:
        """The state before any row, from that of the experts."""
        scale = self.scaling and LossScale(*[jnp.zeros((), prior.dtype)] * len(LossScale._fields))
        return AggregateState(prior, self.meta.init(prior), models, scale)

    def advice(self, models: tuple[Tree, ...], row: AnyRow) -> Advice:
        """What each of the experts predicts."""
        return Advice.join(e.predict(own, row) for e, own in zip(self.experts, models, strict=True))

    def predict(self, state: AggregateState, row: AnyRow) -> Advice:
        return _blend(state.expert_weights, _joined(state, [self.advice(state.models, row)]))

    def update(
        self, row: AnyRow, target: Target, state: AggregateState, weight: jax.Array
    ) -> tuple[Advice, AggregateState]:
        pairs = zip(self.experts, state.models, strict=True)
        parts, models = zip(*(e.update(row, target, own, weight) for e, own in pairs), strict=True)
        advice = _joined(state, parts)
        learned = self.score(state, advice, target, weight)._replace(models=models)
        return _blend(state.expert_weights, advice), learned

    def serve(self, state: AggregateState, row: AnyRow) -> tuple[Advice, Tree]:
        pairs = zip(self.experts, state.models, strict=True)
        parts, nested = zip(*(e.serve(own, row) for e, own in pairs), strict=True)
        advice, clock = _joined(state, parts), state.block and state.block.clock
        return _blend(state.expert_weights, advice), (advice, nested, clock)

    def observe(
        self, row: AnyRow, served: Tree, target: Target, state: AggregateState, weight: jax.Array
    ) -> AggregateState:
        target = target._replace(lag=state.block and state.block.lag(served[2]))
        each = zip(self.experts, served[1], state.models, strict=True)
        models = tuple(e.observe(row, said, target, own, weight) for e, said, own in each)
        return self.score(state, served[0], target, weight)._replace(models=models)

    def score(
        self, state: AggregateState, served: Advice, target: Target, weight: jax.Array
    ) -> AggregateState:
        """Scores the experts on the predictions that they served, however long ago that was."""
        old = state._replace(models=(), block=state.block and state.block.ticked(weight > 0))
        counts = (weight > 0) & jnp.any(served.awake != 0)
        if self.linearize:
            losses, new, tells = self._linear_losses(old, served, target, weight)
            new = self._reweigh_in_blocks(new, losses, served.awake, target.lag)
            counts &= tells
        else:
            losses = weight * self.loss.value(served.predictions, target)
            new = self._reweigh(old, losses, served.awake)
        new = optax.tree.where(counts, _tree.cast_like(new, old), old)
        return new._replace(models=state.models)

    def _linear_losses(
        self, state: AggregateState, served: Advice, target: Target, weight: jax.Array
    ) -> tuple[jax.Array, AggregateState, jax.Array]:
        """Each expert's loss times its confidence, the state with new scales, and if they count."""
        blend = _blend(state.expert_weights, served).predictions
        slope, leads = self.loss.slope(blend, target), served.predictions - blend
        leads = jnp.where(jnp.broadcast_to(served.awake > 0, leads.shape), leads, 0)
        differ: ArrayLike = True
        if self.scaling and (scale := state.loss):
            # Predictions that all agree tell nothing of the size of later losses.
            differ = _spread(served) > target.resolution
            size, sizes = (self.loss.root_size(p, target) for p in (blend, blend + leads))
            share = weight * jnp.max(served.awake)
            if state.error is not None and self.loss.name != "logistic":
                error = self.scaling.mean(
                    scale, state.error, jnp.abs(blend[0] - target.value), share
                )
                state = state._replace(error=jax.lax.stop_gradient(error))
            unit, scale = self.scaling.extend(scale, slope, leads, size, jnp.max(sizes), share)
            state = state._replace(loss=scale)
            slope, leads = _tree.ratio(slope, unit), _tree.ratio(leads, unit)
        losses = weight * (slope * leads).reshape(-1, leads.shape[-1]).sum(axis=0)
        return jnp.multiply(served.awake, losses), state, _tree.is_finite(losses) & differ

    def _reweigh_in_blocks(
        self, state: AggregateState, losses: jax.Array, awake: AnyArray, lag: jax.Array | None
    ) -> AggregateState:
        """The meta-learner's step on linear losses, if this round ends a block."""
        if state.block is None:
            return self._reweigh_linear(state, losses, awake)
        block = state.block.add(losses, awake)
        new = self._reweigh_linear(state, block.losses, block.awake)._replace(block=block.emptied())
        if lag is None:
            return new
        return optax.tree.where(block.is_full(lag), new, state._replace(block=block))

    def _reweigh_linear(
        self, state: AggregateState, losses: jax.Array, awake: AnyArray
    ) -> AggregateState:
        """The blend's linear loss is 0, and so is a sleeper's, which thus has no regret."""
        if isinstance(self.meta, BuiltInLearner):
            # The regrets are known, which saves a third of a round.
            asleep = jnp.equal(awake, 0)
            observed = Round(losses, -losses, jnp.ones_like(asleep), asleep)
            learned = self.meta.learn(observed, state.meta_state)
            return state._replace(expert_weights=learned.weights, meta_state=learned)
        weights, learned = self.meta.update(losses, state.meta_state)
        if jnp.shape(weights) != losses.shape:
            raise ValueError(
                f"The meta-learner returns weights of shape {jnp.shape(weights)} for {len(losses)} "
                "experts. Its update must return a weight for each, and then its state."
            )
        return state._replace(expert_weights=weights, meta_state=learned)

    def _reweigh(self, state: AggregateState, losses: jax.Array, awake: AnyArray) -> AggregateState:
        """The step on any losses. A sleeper is charged the blend's, and so has no regret."""
        if isinstance(self.meta, BuiltInLearner):
            weights, learned = self.meta.update(losses, state.meta_state, awake=awake)
        else:
            losses = jnp.where(awake > 0, losses, 0)
            mixed = jnp.sum(among(state.expert_weights, awake, 0) * losses)
            losses = awake * losses + (1 - awake) * mixed
            weights, learned = self.meta.update(losses, state.meta_state)
        return state._replace(expert_weights=weights, meta_state=learned)

    def snapshot(self, state: AggregateState) -> AggregateState:
        models = tuple(e.snapshot(own) for e, own in zip(self.experts, state.models, strict=True))
        return AggregateState(state.expert_weights, None, models, None)


def _spread(advice: Advice) -> jax.Array:
    """The largest difference between two experts who are awake."""
    awake = jnp.broadcast_to(advice.awake > 0, advice.predictions.shape)
    high = jnp.max(advice.predictions, -1, where=awake, initial=-jnp.inf)
    return jnp.max(high - jnp.min(advice.predictions, -1, where=awake, initial=jnp.inf))


@dataclasses.dataclass(frozen=True, eq=False)
class AggregateModel(Aggregate, Model):
    """An aggregate of experts that read rows of features."""

    classes: int | None = None
    is_family = False

    def init(self, width: int, sparse: bool) -> AggregateState:
        experts = cast(tuple[Model, ...], self.experts)
        models = tuple(expert.init(width, sparse) for expert in experts)
        size = sum(e.size(own, width) for e, own in zip(experts, models, strict=True))
        prior = jnp.full(size, 1 / size, float)
        # Filters clip their columns and so cannot diverge. Left alone, their blend is linear.
        are_filters = all(isinstance(expert, Kalman) for expert in experts)
        error = None if are_filters else jnp.asarray(self.classes is not None, float)
        return self.begin(prior, models)._replace(block=Block.empty(prior), error=error)

    def size(self, state: AggregateState, width: int) -> int:
        return 1

    def width(self, state: AggregateState) -> int | None:
        _checked.check_state(state, AggregateState, lambda s: jnp.ndim(s.expert_weights) == 1)
        if len(state.models) != len(self.experts):
            raise ValueError(
                f"state is for {len(state.models)} predictors, and this aggregate has "
                f"{len(self.experts)}. Pass it to the one that made it."
            )
        pairs = zip(cast(tuple[Model, ...], self.experts), state.models, strict=True)
        return max((expert.width(own) or 0 for expert, own in pairs), default=0) or None


def aggregate(
    predictors: Sequence[Predictor | _checked.Checked],
    meta: MetaLearner | None = None,
    loss: ForecastLoss = "square",
    *,
    quantile: ArrayLike | None = None,
    classes: Classes | None = None,
) -> Predictor:
    """Blends predictors, and does about as well as the best of them. It is itself a predictor.

    It predicts ŷ = Σ pₖŷₖ. Once the target is known, `meta` gets the loss ℓ′(ŷ)·(ŷₖ − ŷ)/s for each
    expert k, and returns the next weights p. The scale s is the recent size of ℓ′(ŷ)·(ŷ − y), or 1
    for classes. It is raised in a round in which a loss would exceed 64, or ℓ′(ŷₖ)·(ŷₖ − y)/s
    would exceed 64². Where `observe` brings targets L rows late, `meta` gets the sums of the losses
    over L/3 rounds.

    An expert whose prediction is not finite sleeps through that row. Unless all are Kalman filters,
    a prediction is clipped to lie within 64 recent mean errors, or 64 logits, of that of the expert
    with most weight. So one that diverges does little harm.

    Args:
        predictors: A list of ours, such as `kalman`, `linear.learner` or another aggregate, or of
            your own. Each member of a family is an expert. Yours get a class's index as the target.
        meta: Any full-information meta-learner. The default is `meta.boa()`.
        loss: "square", "absolute", "percentage", "pinball", "log" for classes, or a function
            `loss(prediction, target)` on scalars, written in JAX.
        quantile: The quantile of the pinball loss.
        classes: For the log loss, the number of classes or their labels. The default is 0 and 1,
            and then −1 counts as 0.

    Examples:
        >>> from mgd_jax import predictors
        >>> steady, restless = predictors.kalman(1.0, 0.0), predictors.kalman(1.0, 1.0)
        >>> both = predictors.aggregate([steady, restless])
        >>> state = both.init(1)
        >>> for day in range(40):
        ...     prediction, state = both.update([day % 2], day // 20, state)
        >>> print(mgd_jax.weights(state).round(1))
        [0. 1.]

    Cesa-Bianchi and Lugosi (2006), Prediction, Learning, and Games, chapter 2.
    """
    if isinstance(predictors, Predictor) or not isinstance(predictors, Sequence) or not predictors:
        raise TypeError(f"predictors is {predictors!r:.80}. Pass a list of one predictor or more.")
    chosen, labels = as_loss(loss, quantile), _checked.as_labels(loss, classes)
    count, meta = None if labels is None else len(labels), boa() if meta is None else meta
    check_learner(meta, bandit=False)
    experts = (_checked.as_model(f"predictors[{i}]", p, count) for i, p in enumerate(predictors))
    model = AggregateModel(
        tuple(experts), meta, Loss("logistic") if count else chosen, BY_ERROR, classes=count
    )
    return _checked.offered(model, labels)
