"""The losses of a forecast. The built-in ones take NumPy and JAX arrays alike."""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray

#: The name of a built-in loss, or `loss(prediction, target)` on two scalars.
ForecastLoss: TypeAlias = str | Callable[[jax.Array, jax.Array], ArrayLike]

#: The quantile of the pinball loss. The other losses ignore it.
Level: TypeAlias = AnyArray | float

_NAMES = "square", "absolute", "percentage", "pinball"


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss of predictions and targets that are measured from a `center`, to keep their digits.

    Attributes:
        name: A built-in loss's name, or "own".
        function: The user's function, if it is their own.
    """

    name: str
    function: Callable[[jax.Array, jax.Array], ArrayLike] | None = None

    def sides(self, target: AnyArray, quantile: Level) -> tuple[AnyArray | float, AnyArray | float]:
        """What a loss with a kink charges for each unit below the target, and for each above."""
        if self.name == "pinball":
            return quantile, 1 - quantile
        price = 1 / cast(AnyArray, abs(target)) if self.name == "percentage" else 1.0
        return price, price

    def value(
        self, prediction: AnyArray, target: AnyArray, center: AnyArray, quantile: Level
    ) -> AnyArray:
        """The loss of each prediction. The arguments broadcast."""
        if self.function:
            return _elementwise(self.function, prediction + center, target + center)
        error = prediction - target
        if self.name == "square":
            return error**2
        return error * self.slope(prediction, target, center, quantile)

    def slope(
        self, prediction: AnyArray, target: AnyArray, center: AnyArray, quantile: Level
    ) -> AnyArray:
        """The derivative in the prediction."""
        if self.function:
            return _elementwise(jax.grad(self.function), prediction + center, target + center)
        error = prediction - target
        if self.name == "square":
            return 2 * error
        below, above = self.sides(target + center, quantile)
        is_below = error <= 0 if self.name == "pinball" else error < 0
        return above * (error > 0) - below * is_below


def _elementwise(function: Callable[..., ArrayLike], *arguments: AnyArray) -> jax.Array:
    arrays = jnp.broadcast_arrays(*arguments)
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
    return Loss("own", loss) if callable(loss) else Loss(loss)
