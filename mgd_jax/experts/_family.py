"""Experts that differ only in numbers, and so share one vmapped program."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax import _checks
from mgd_jax._optimizer import describe, is_constrained
from mgd_jax.experts._rules import as_transformation


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """One expert for each entry of `values`. See `mgd_jax.family`.

    Without `values` it is a single expert, whose state has no leading axis.
    """

    factory: Callable[..., optax.GradientTransformation]
    values: Mapping[str, Any]

    def __len__(self) -> int:
        return next((len(array) for array in self.values.values()), 1)

    def __getitem__(self, index: int) -> optax.GradientTransformation:
        index = range(len(self))[index]
        return self._build({name: array[index] for name, array in self.values.items()})

    def __iter__(self) -> Iterator[optax.GradientTransformation]:
        return (self[index] for index in range(len(self)))

    def _build(self, values: Mapping[str, Any]) -> optax.GradientTransformation:
        return as_transformation("What the family's factory made", self.factory(**values))

    def _arrays(self, dtype: jnp.dtype) -> dict[str, jax.Array]:
        def cast(array: Any) -> jax.Array:
            floating = jnp.issubdtype(array.dtype, jnp.floating)
            return jnp.asarray(array, dtype if floating else None)

        return {name: cast(array) for name, array in self.values.items()}

    def member(self, index: jax.Array, dtype: jnp.dtype) -> optax.GradientTransformation:
        """The expert at a traced index."""
        return self._build({k: v[index] for k, v in self._arrays(dtype).items()})

    def map(self, function: Callable[..., Any], dtype: jnp.dtype, *stacked: Any) -> Any:
        """Calls `function(expert, *slices)` for every expert, under one vmap."""
        if not self.values:
            return function(self[0], *stacked)

        def call(values: Mapping[str, jax.Array], *slices: Any) -> Any:
            return function(self._build(values), *slices)

        return jax.vmap(call)(self._arrays(dtype), *stacked)

    def settings(self, index: int) -> dict[str, Any]:
        """The numbers that set one expert apart, for its label."""
        return {k: v[index] for k, v in self.values.items() if v.ndim == 1}

    def label(self, index: int) -> str | None:
        """A readable name for one expert, if anything is known of it."""
        own = getattr(self[index], "label", None)
        function = self.factory
        while isinstance(function, functools.partial):
            function = function.func
        name = getattr(function, "__name__", "<")
        tells_apart = len(self) == 1 or own != getattr(self[index - 1], "label", None)
        if not self.values or (own and tells_apart):
            return own
        return describe("expert" if name[0] == "<" else name, **self.settings(index))


def offsets(families: list[Family]) -> list[int]:
    """Where each family begins among all the experts, and last how many there are."""
    return [0, *itertools.accumulate(map(len, families))]


def any_constrained(families: list[Family]) -> bool:
    """Whether any of the experts keeps to a domain."""
    return any(is_constrained(family[0]) for family in families)


def single(expert: optax.GradientTransformation) -> Family:
    """One expert as a family."""
    return Family(lambda: expert, {})


def checked_family(factory: Any, hyperparameters: Mapping[str, Any]) -> Family:
    """Sorts arguments into those that vary and those that are shared, and checks them."""
    if not callable(factory):
        raise TypeError(
            f"factory is a {type(factory).__name__}, not a function that makes an "
            "optimizer. Write family(optax.adam, learning_rate=rates), without a call."
        )
    values = {k: _as_array(k, v) for k, v in hyperparameters.items() if _varies(v)}
    shared = {k: v for k, v in hyperparameters.items() if k not in values}
    lengths = {name: len(array) for name, array in values.items()}
    if not values:
        raise ValueError(
            f"None of the arguments {list(shared)} is an array, so the family has no members. "
            "Pass one as a list or an array, with an entry for each expert."
        )
    if len(set(lengths.values())) != 1 or 0 in lengths.values():
        raise ValueError(
            f"A family's arrays must be equally long and not empty, but their lengths "
            f"are {lengths}. Pass one entry for each expert; for a grid, flatten "
            "jnp.meshgrid."
        )
    family = Family(functools.partial(factory, **shared), values)
    for index in range(1 if _checks.is_traced(values) else len(family)):
        if "learning_rate" in values:
            _checks.rate(values["learning_rate"][index])
        family[index]  # The factory checks each concrete value.
    return family


def _varies(value: Any) -> bool:
    is_record = isinstance(value, tuple) and hasattr(value, "_fields")
    is_array = getattr(value, "ndim", 0) > 0
    return is_array or (isinstance(value, list | tuple | range) and not is_record)


def _as_array(name: str, value: Any) -> Any:
    if _checks.is_traced(value):
        return jnp.asarray(value)
    array = np.array(value)
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(
            f"{name} is {value!r}, but a family varies only numbers. Pass experts that "
            "differ in other ways to the master as a list."
        )
    return array
