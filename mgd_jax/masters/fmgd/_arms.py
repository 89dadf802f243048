"""FMGD's experts, of which only the chosen ones are evaluated."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from mgd_jax._core import _tree
from mgd_jax._core._traits import Traits, traits_of
from mgd_jax._core._tree import Tree
from mgd_jax._core._types import Scalars
from mgd_jax._numerics import _branching
from mgd_jax.experts._family import Experts, Family, families, labels, offsets
from mgd_jax.experts._history import Record, Recorder, read
from mgd_jax.experts._rules import ClosedForm


class ClosedFormInputs(NamedTuple):
    """All that the closed forms read, with each family's constants."""

    start: Tree
    history: Record
    constants: tuple[Scalars, ...]


def _closed_form(expert: optax.GradientTransformation) -> ClosedForm:
    return cast(ClosedForm, traits_of(expert).rule)


class Arms:
    """K closed forms behind one index."""

    def __init__(self, experts: Experts) -> None:
        self.families = families(experts)
        self.offsets = offsets(self.families)
        self.size = self.offsets[-1]
        for offset, family in zip(self.offsets, self.families, strict=False):
            if not isinstance(traits_of(family[0]).rule, ClosedForm):
                raise TypeError(
                    f"experts holds {labels(experts)[offset]}, which has no closed form, "
                    "and fmgd needs one. Use experts.lazy_omd, experts.lazy_adagrad or "
                    "experts.closed_form, or use mgd."
                )
        self.traits = Traits.of_master("fmgd", (family.traits for family in self.families))
        self.recorder = Recorder(_closed_form(family[0]).centered for family in self.families)

    def prepare(self, start: Tree) -> tuple[Scalars, ...]:
        """Each expert's few constants."""
        dtype = _tree.float_dtype(start)
        return tuple(
            family.map(lambda expert: _closed_form(expert).prepare(start)[1], dtype)
            for family in self.families
        )

    def evaluate(self, arm: jax.Array, inputs: ClosedFormInputs) -> Tree:
        """One expert's point. A switch picks its family, and an index picks it there."""

        def branch(family: Family, offset: int, own: Scalars) -> Callable[[], Tree]:
            def evaluate() -> Tree:
                index = jnp.clip(arm - offset, 0, len(family) - 1)
                picked = jax.tree.map(lambda c: c[index], own) if family.values else own
                rule = _closed_form(family.member(index, _tree.float_dtype(inputs.start)))
                return rule.evaluate(inputs.start, read(inputs.history, rule.centered), picked)

            return evaluate

        branches = list(map(branch, self.families, self.offsets, inputs.constants))
        return _branching.switch(jnp.sum(arm >= np.array(self.offsets[1:-1], np.int32)), branches)

    def survivors(self, alive: jax.Array, arms: jax.Array, finite: jax.Array) -> jax.Array:
        """`alive` without those of `arms` that were not `finite`."""
        failed = jnp.atleast_1d(jnp.where(finite, self.size, arms))
        return alive & jnp.all(failed[:, None] != jnp.arange(self.size)[None], axis=0)
