"""The losses of a prediction. The built-in ones take NumPy and JAX arrays alike."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray

ForecastLoss: TypeAlias = str | Callable[[jax.Array, jax.Array], ArrayLike]
"""The name of a built-in loss, or `loss(prediction, target)` on two scalars."""

_NAMES = "square", "absolute", "percentage", "pinball", "log"
# The log loss's slope is that of a probability no nearer to 0 or 1, so a sure miss teaches too.
_LEAST_PROBABILITY = 1e-7


def namespace(*arrays: object) -> ModuleType:
    """NumPy, which keeps float64 and compiles nothing, unless an array is traced."""
    return jnp if _checks.is_traced(arrays) else np


class Target(NamedTuple):
    """What came true.

    Attributes:
        value: A number, or a class's index.
        center: The point from which it and the predictions are measured, to keep their precision.
        resolution: Predictions that differ by no more than this differ only by rounding.
        lag: The number of targets that have come since its row was served, if it was.
    """

    value: AnyArray
    center: AnyArray | float = 0.0
    resolution: AnyArray | float = 0.0
    lag: jax.Array | None = None


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss. Its methods broadcast over predictions and targets.

    Attributes:
        name: One that users pass, where "log" is of a probability. "logistic" is the log loss of
            log-odds, or of logits along the first of two axes. "own" is the user's `function`.
        quantile: That of the pinball loss, which broadcasts too. The other losses ignore it.
    """

    name: str
    function: Callable[[jax.Array, jax.Array], ArrayLike] | None = None
    quantile: Any = 0.0

    def at(self, quantile: ArrayLike) -> "Loss":
        """The same loss with this quantile."""
        return dataclasses.replace(self, quantile=quantile)

    def sides(self, target: Target) -> tuple[AnyArray | float, AnyArray | float]:
        """What a loss with a kink charges for each unit below the target, and for each above."""
        if self.name == "pinball":
            return self.quantile, 1 - self.quantile
        price: Any = 1 / abs(target.value + target.center) if self.name == "percentage" else 1.0  # type: ignore[operator]
        return price, price

    def value(self, prediction: AnyArray, target: Target) -> AnyArray:
        """The loss of each prediction, under any loss but the logistic."""
        if self.function:
            return _elementwise(self.function, prediction, target)
        if self.name == "log":
            return _log_loss(prediction, target)
        error = prediction - target.value
        return error**2 if self.name == "square" else error * self.slope(prediction, target)

    def slope(self, prediction: AnyArray, target: Target) -> AnyArray:
        """The derivative in the prediction."""
        if self.function:
            return _elementwise(jax.grad(self.function), prediction, target)
        if self.name == "logistic":
            return probabilities(prediction) - indicators(target.value, prediction)
        error = prediction - target.value
        if self.name == "square":
            return 2 * error
        if self.name == "log":
            yes, no = (p.clip(_LEAST_PROBABILITY) for p in _both_sides(prediction, target.center))
            happened, failed = _both_sides(target.value, target.center)
            return failed / no - happened / yes
        below, above = self.sides(target)
        is_below = error <= 0 if self.name == "pinball" else error < 0
        return above * (error > 0) - below * is_below

    def root_size(self, prediction: AnyArray, target: Target) -> jax.Array:
        """√|slope·error|, which has the units of the loss's root. Logits have no units."""
        if self.name == "logistic":
            return jnp.ones_like(prediction)
        factors = self.slope(prediction, target), prediction - target.value
        return jnp.multiply(*(jnp.sqrt(jnp.abs(x)) for x in factors))


def _is_binary(logits: AnyArray) -> bool:
    return logits.ndim < 2 or len(logits) == 1


def probabilities(logits: AnyArray) -> jax.Array:
    """The second class's probability, or for logits of shape (classes, experts) each class's."""
    return jax.nn.sigmoid(logits) if _is_binary(logits) else jax.nn.softmax(logits, axis=0)


def indicators(index: AnyArray, logits: AnyArray) -> jax.Array:
    """The `probabilities` that are certain of the class with this index."""
    classes = 1 if _is_binary(logits) else jnp.arange(len(logits), dtype=index.dtype)[:, None]
    return jnp.equal(classes, index).astype(logits.dtype)


def _both_sides(probability: AnyArray, center: AnyArray | float) -> tuple[AnyArray, AnyArray]:
    """p and 1 − p. The center is 0 or 1, so that the smaller of the two keeps its precision."""
    return (center + probability).clip(0, 1), ((1 - center) - probability).clip(0, 1)


def _log_loss(prediction: AnyArray, target: Target) -> AnyArray:
    xp = namespace(prediction, target)
    pairs = zip(*(_both_sides(p, target.center) for p in (prediction, target.value)), strict=True)
    with np.errstate(divide="ignore"):
        yes, no = (share * xp.log(xp.where(share == 0, 1, said)) for said, share in pairs)
    return 0 - yes - no


def _elementwise(
    function: Callable[..., ArrayLike], prediction: AnyArray, target: Target
) -> jax.Array:
    arrays = jnp.broadcast_arrays(prediction + target.center, target.value + target.center)
    return jnp.vectorize(function)(*arrays).astype(_tree.float_dtype(arrays))


def as_loss(loss: ForecastLoss, quantile: ArrayLike | None) -> Loss:
    """Checks the two arguments that choose a loss."""
    if callable(loss):
        _checks.scalar_function("loss", loss, "loss(prediction, target) for two scalars", 2)
    elif not isinstance(loss, str) or loss not in _NAMES:
        raise ValueError(
            f"loss is {loss!r}. Pass one of {', '.join(_NAMES)}, or a function "
            "loss(prediction, target)."
        )
    if (loss == "pinball") != (quantile is not None):
        raise ValueError(
            f"loss is {loss!r} and quantile is {quantile}, but only the pinball loss has a "
            "quantile, and it needs one. Pass both, as in loss='pinball', quantile=0.9."
        )
    if quantile is not None:
        _checks.number("quantile", quantile, "a number between 0 and 1", lambda x: 0 < x < 1)
        return Loss("pinball", None, quantile)
    return Loss("own", loss) if callable(loss) else Loss(loss)
