"""Families of experts, which share one vmapped program, and the flat view of a master's experts."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _checks
from mgd_jax._core._optimizer import as_transformation
from mgd_jax._core._traits import Traits, describe, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import AnyArray

_VARYING = (
    "Every array, list and tuple is taken to vary, with an entry for each expert. To give one "
    "whole to every member, bind it first, as in functools.partial(factory, betas=(0.9, 0.999))."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """One expert for each entry of `values`. See `mgd_jax.family`.

    Without `values` it is a single expert, whose state has no leading axis.
    """

    factory: Callable[..., optax.GradientTransformation]
    values: Mapping[str, AnyArray]

    def __len__(self) -> int:
        return next((len(array) for array in self.values.values()), 1)

    def __getitem__(self, index: int) -> optax.GradientTransformation:
        index = range(len(self))[index]
        return self._build({name: array[index] for name, array in self.values.items()})

    def __iter__(self) -> Iterator[optax.GradientTransformation]:
        return (self[index] for index in range(len(self)))

    def _build(self, values: Mapping[str, AnyArray]) -> optax.GradientTransformation:
        return as_transformation("What the family's factory made", self.factory(**values))

    def _arrays(self, dtype: jnp.dtype) -> dict[str, jax.Array]:
        def cast(array: AnyArray) -> jax.Array:
            floating = jnp.issubdtype(array.dtype, jnp.floating)
            return jnp.asarray(array, dtype if floating else None)

        return {name: cast(array) for name, array in self.values.items()}

    @property
    def traits(self) -> Traits:
        """What is known of every member."""
        return Traits.of_master(None, [traits_of(self[0]), traits_of(self[-1])])

    def member(self, index: jax.Array, dtype: jnp.dtype) -> optax.GradientTransformation:
        """The expert at a traced index."""
        return self._build({k: v[index] for k, v in self._arrays(dtype).items()})

    def map(self, function: Callable[..., Tree], dtype: jnp.dtype, *stacked: Tree) -> Tree:
        """Calls `function(expert, *slices)` for every expert, under one vmap."""
        if not self.values:
            return function(self[0], *stacked)

        def call(values: Mapping[str, jax.Array], *slices: Tree) -> Tree:
            return function(self._build(values), *slices)

        try:
            return jax.vmap(call)(self._arrays(dtype), *stacked)
        except (TypeError, IndexError) as error:  # A factory may unpack its arguments late.
            error.add_note(f"This is a family that varies {list(self.values)}. {_VARYING}")
            raise

    def settings(self, index: int) -> dict[str, AnyArray]:
        """The numbers that set one expert apart, for its label."""
        return {k: v[index] for k, v in self.values.items() if v.ndim == 1}

    def label(self, index: int) -> str | None:
        """A readable name for one expert, if anything is known of it."""
        own = traits_of(self[index]).label
        function = self.factory
        while isinstance(function, functools.partial):
            function = function.func
        name = getattr(function, "__name__", "<")
        tells_apart = len(self) == 1 or own != traits_of(self[index - 1]).label
        if not self.values or (own and tells_apart):
            return own
        return describe("expert" if name[0] == "<" else name, **self.settings(index))


Experts: TypeAlias = (
    optax.GradientTransformation | Family | Sequence["Experts"] | Mapping[Any, "Experts"]
)
"""What a master takes: an optimizer, a family, or lists and dicts of those."""


def family(factory: Callable[..., optax.GradientTransformation], **hyperparameters: Any) -> Family:
    """One expert for each entry of equally long arrays, run under one vmap.

    The compiled program grows with the number of families, not of experts. A family
    has a length, and indexing or iterating it gives its members as optimizers.

    Args:
        factory: Makes an optimizer from keyword arguments, which may be traced.
        **hyperparameters: Arrays, lists and tuples vary along their first axis. Anything else,
            such as a number or a domain, goes to every member. To share a tuple, bind it to the
            factory with `functools.partial`.

    Examples:
        >>> mgd_jax.labels(mgd_jax.family(optax.adam, learning_rate=[0.01, 0.1], b1=0.8))
        ['adam(learning_rate=0.01)', 'adam(learning_rate=0.1)']
    """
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
            f"jnp.meshgrid. {_VARYING}"
        )
    made = Family(functools.partial(factory, **shared), values)
    tuples = [name for name in values if isinstance(hyperparameters[name], tuple)]
    for index in range(1 if _checks.is_traced(values) else len(made)):
        if "learning_rate" in values:
            _checks.rate(values["learning_rate"][index])
        try:
            made[index]  # The factory checks each concrete value.
        except (TypeError, IndexError) as error:
            if not tuples:
                raise
            raise TypeError(
                f"The factory failed on one entry of {' and '.join(tuples)}: {error}. {_VARYING}"
            ) from error
    return made


def _varies(value: object) -> bool:
    is_record = isinstance(value, tuple) and hasattr(value, "_fields")
    is_array = getattr(value, "ndim", 0) > 0
    return is_array or (isinstance(value, list | tuple | range) and not is_record)


def _as_array(name: str, value: object) -> AnyArray:
    if _checks.is_traced(value):
        return jnp.asarray(value)
    array = np.array(value)
    if not jnp.issubdtype(array.dtype, jnp.number):
        raise TypeError(
            f"{name} is {value!r}, but a family varies only numbers. Pass experts that "
            "differ in other ways to the master as a list."
        )
    return _checks.fits(name, array)


def _single(expert: optax.GradientTransformation) -> Family:
    return Family(lambda: expert, {})


def _walk(experts: Experts, where: str, name: str | None) -> Iterator[tuple[str | None, Family]]:
    if isinstance(experts, Family):
        yield name, experts
    elif isinstance(experts, Mapping):
        for key, part in experts.items():
            inner = str(key) if name is None else f"{name}/{key}"
            yield from _walk(part, f"{where}[{key!r}]", inner)
    elif isinstance(experts, list | tuple) and not hasattr(experts, "init"):
        for index, part in enumerate(experts):
            for own, found in _walk(part, f"{where}[{index}]", None):
                yield own if name is None else f"{name}/{own or ''}", found
    else:
        yield name, _single(as_transformation(where, experts))


def _named_families(experts: Experts, argument: str) -> list[tuple[str | None, Family]]:
    found = list(_walk(experts, argument, None))
    if not found:
        raise ValueError(
            f"{argument} is {experts!r}, which is empty. Pass at least one optimizer or family."
        )
    return found


def families(experts: Experts, argument: str = "experts") -> list[Family]:
    """The families in `experts`, in order. A lone expert is a family of one."""
    return [found for _, found in _named_families(experts, argument)]


def offsets(found: list[Family]) -> list[int]:
    """Where each family begins among all the experts, and last how many there are."""
    return [0, *itertools.accumulate(map(len, found))]


def labels(experts: Experts) -> list[str]:
    """A distinct, readable name for each expert, in the order of the weights.

    Args:
        experts: What `mgd` or `fmgd` takes. The keys of a dict are the names.

    Examples:
        >>> mgd_jax.labels({"slow": optax.sgd(0.01), "fast": optax.sgd(1.0)})
        ['slow', 'fast']
    """
    names: list[str] = []
    for name, found in _named_families(experts, "experts"):
        for index in range(len(found)):
            if name is None or name.endswith("/"):
                own = found.label(index) or f"expert {len(names)}"
                names.append((name or "") + own)
            else:
                names.append(describe(name, **found.settings(index)))
    counts = collections.Counter(names)
    return [name if counts[name] == 1 else f"{name} #{i}" for i, name in enumerate(names)]


def members(experts: Experts) -> dict[str, optax.GradientTransformation]:
    """Each expert as an optimizer to run alone, by its label.

    Args:
        experts: What `mgd` or `fmgd` takes.

    Examples:
        >>> len(mgd_jax.members(experts.regularizer_grid(domains.simplex())))
        10
    """
    optimizers = (expert for found in families(experts) for expert in found)
    return dict(zip(labels(experts), optimizers, strict=True))
