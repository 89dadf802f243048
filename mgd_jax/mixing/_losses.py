"""The losses of a forecast. The built-in ones take NumPy and JAX arrays alike."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray

ForecastLoss: TypeAlias = str | Callable[[jax.Array, jax.Array], ArrayLike]
"""The name of a built-in loss, or `loss(prediction, target)` on two scalars."""

#: The quantile of the pinball loss. The other losses ignore it.
Level: TypeAlias = AnyArray | float

_NAMES = "square", "absolute", "percentage", "pinball", "log"
# The log loss's slope is that of a chance no nearer to 0 or 1, so that a sure miss teaches too.
_LEAST_CHANCE = 1e-7


def namespace(*arrays: object) -> ModuleType:
    """NumPy, which keeps float64 and compiles nothing, unless an array is traced."""
    return jnp if _checks.is_traced(arrays) else np


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss of predictions and targets that are measured from a `center`, to keep their digits.

    Attributes:
        name: A built-in loss's name, or "own".
        function: The user's function, if it is their own.
    """

    name: str
    function: Callable[[jax.Array, jax.Array], ArrayLike] | None = None

    @property
    def needs_search(self) -> bool:
        """Whether the best weights in hindsight have neither a closed form nor a linear program."""
        return self.name in ("own", "log")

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
        if self.name == "log":
            return _log_loss(prediction, target, center)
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
        if self.name == "log":
            (yes, no), (happened, failed) = _odds(prediction, center), _odds(target, center)
            return failed / no.clip(_LEAST_CHANCE) - happened / yes.clip(_LEAST_CHANCE)
        below, above = self.sides(target + center, quantile)
        is_below = error <= 0 if self.name == "pinball" else error < 0
        return above * (error > 0) - below * is_below


def _odds(chance: AnyArray, center: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The chance, and 1 less it. The center is 0 or 1, so that the smaller keeps its digits."""
    return (center + chance).clip(0, 1), ((1 - center) - chance).clip(0, 1)


def _log_loss(prediction: AnyArray, target: AnyArray, center: AnyArray) -> AnyArray:
    xp = namespace(prediction, target, center)
    pairs = zip(_odds(prediction, center), _odds(target, center), strict=True)
    with np.errstate(divide="ignore"):
        yes, no = (share * xp.log(xp.where(share == 0, 1, chance)) for chance, share in pairs)
    return 0 - yes - no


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
