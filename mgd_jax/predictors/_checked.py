"""The border between users and the package: their arguments, and their own predictors."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._tree import Tree
from mgd_jax.predictors import _rows
from mgd_jax.predictors._base import Advice, AnyRow, Model, Predictor
from mgd_jax.predictors._losses import Target
from mgd_jax.predictors._rows import Row

#: The number of classes, or their labels.
Classes: TypeAlias = int | Sequence[Hashable] | np.ndarray
Labels: TypeAlias = tuple[Hashable, ...] | None


def as_labels(loss: object, classes: Classes | None) -> Labels:
    """The classes' labels under the log loss, and None under any other."""
    if loss != "log":
        if classes is not None:
            raise ValueError("Only the log loss has classes. Pass loss='log', or leave them out.")
        return None
    given = np.asarray(2 if classes is None else classes, object)
    if given.ndim == 0:
        return tuple(range(_checks.count("classes", given.item(), least=2)))
    labels = tuple(given.tolist())
    if given.ndim > 1 or len(labels) < 2 or len(set(labels)) < len(labels):
        raise ValueError(f"classes is {classes}. Pass two labels or more, each of them once.")
    return labels


def check_state(state: Tree, kind: type, is_one: Callable[[Any], bool]) -> None:
    """Requires a state of this kind, which `is_one` model and not a batch of them."""
    if not isinstance(state, kind):
        raise TypeError(
            f"state is a {type(state).__name__}, and not what init returns. The calls are "
            "predict(state, row) and update(row, target, state). Pass a checkpoint of an earlier "
            "release through mgd_jax.upgrade."
        )
    if not is_one(state):
        raise ValueError("state holds many models. Call the predictor under jax.vmap.")


@dataclasses.dataclass(frozen=True, eq=False)
class Checked:
    """A model behind the methods of a `Predictor`, which check what they are given."""

    _model: Model
    _labels: Labels

    def init(self, num_features: int, *, sparse: bool = False) -> Tree:
        """The state before any row.

        Args:
            num_features: The number of columns. Leave out the intercept, which is built in.
            sparse: Whether a row is to cost only its entries that are not 0. That takes the
                diagonal form. Either kind of state accepts either kind of row.
        """
        return self._bound(_init, _checks.count("num_features", num_features), bool(sparse))()

    def predict(self, state: Tree, row: Row) -> jax.Array:
        """A number, or the second class's log-odds, or a vector of logits for more classes."""
        values = _rows.checked(row, self._model.width(state))
        return self._bound(_predict)(state, values)

    def update(
        self, row: Row, target: ArrayLike | Hashable, state: Tree, weight: ArrayLike = 1.0
    ) -> tuple[jax.Array, Tree]:
        """What `predict` says of the row, and the state after learning its target.

        A target of NaN teaches nothing. A row of weight 3 counts about as three rows. Under `jit`
        no error can be raised, so an infinity, an unknown class or a negative weight gives the
        prediction NaN and leaves the state as it was.
        """
        values = _rows.checked(row, self._model.width(state))
        _checks.non_negative("weight", weight)
        return self._bound(_update)(values, self._encoded(target), state, weight)

    def _bound(self, function: Callable[..., Any], *settings: Hashable) -> Callable[..., Any]:
        """`function` of this model and the settings. A subclass may compile it."""
        return functools.partial(function, self, *settings)

    def _encoded(self, target: Any) -> ArrayLike:
        """The target as a number, or its class's index. A traced unknown class becomes inf."""
        _rows.one("target", target)
        if self._labels is None:
            return _rows.finite("target", target)
        indices = dict(zip(self._labels, range(len(self._labels)), strict=True))
        if self._labels == (0, 1):
            indices[-1] = 0
        if not isinstance(target, jax.core.Tracer):
            label = np.asarray(target).item()
            if label not in indices and label == label and label is not None:
                raise ValueError(
                    f"target is {label!r}, which is not one of the classes {list(self._labels)}. "
                    "Name every class in `classes`."
                )
            return float(indices.get(label, np.nan))
        if not all(isinstance(label, numbers.Real) for label in indices):
            raise TypeError(
                f"The classes {list(self._labels)} are not numbers, so a traced target cannot be "
                f"one. Pass classes={len(self._labels)}, and each class's index as the target."
            )
        value = target.astype(float)
        matches = value[None] == jnp.array(list(indices), float)
        index = jnp.array(list(indices.values()), float)[jnp.argmax(matches)]
        return jnp.where(matches.any(), index, jnp.where(jnp.isnan(value), jnp.nan, jnp.inf))


def _init(made: Checked, width: int, sparse: bool) -> Tree:
    return _tree.fresh(made._model.init(width, sparse))


def _shown(model: Model, advice: Advice, is_valid: jax.Array | bool = True) -> jax.Array:
    """The predictions as a user gets them."""
    is_given = jnp.broadcast_to((advice.awake > 0) & is_valid, advice.predictions.shape)
    predictions = jnp.where(is_given, advice.predictions, jnp.nan)
    return predictions if model.is_family else predictions[..., 0]


def _predict(made: Checked, state: Tree, row: AnyRow) -> jax.Array:
    return _shown(made._model, made._model.predict(state, row))


def counted(
    row: AnyRow, target: jax.Array, state: Tree, weight: jax.Array
) -> tuple[Target, jax.Array, jax.Array]:
    """The target, the weight, which is 0 if the row is to teach nothing, and if both are valid."""
    target, weight = _tree.widen((target, weight), _tree.float_dtype(state))
    is_valid = ~jnp.isinf(target) & (weight >= 0) & (weight < jnp.inf)
    counts = is_valid & ~jnp.isnan(target) & ~_rows.has_infinity(row)
    # A NaN that goes no further spoils no derivative.
    return Target(jnp.where(counts, target, 1)), jnp.where(counts, weight, 0), is_valid


def _update(
    made: Checked, row: AnyRow, target: jax.Array, state: Tree, weight: jax.Array
) -> tuple[jax.Array, Tree]:
    known, weight, is_valid = counted(row, target, state, weight)
    advice, state = made._model.update(row, known, state, weight)
    return _shown(made._model, advice, is_valid), state


def offered(model: Model, labels: Labels) -> Predictor:
    """The model as users get it."""
    checked = Checked(model, labels)
    return Predictor(checked.init, checked.predict, checked.update)


def _weighted(update: Callable[..., Any], weight: jax.Array) -> Callable[..., Any]:
    """A user's `update` with the weight filled in, if it has a place that is meant for one."""
    parameters = inspect.signature(update).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    if "weight" in parameters or inspect.Parameter.VAR_KEYWORD in kinds:
        return functools.partial(update, weight=weight)
    others = [p for p in list(parameters.values())[3:] if p.kind is not p.KEYWORD_ONLY]
    is_required = bool(others) and others[0].default is inspect.Parameter.empty
    if is_required or inspect.Parameter.VAR_POSITIONAL in kinds:
        return lambda *arguments: update(*arguments, weight)
    return update


@dataclasses.dataclass(frozen=True, eq=False)
class Own(Model):
    """A user's predictor. It gets dense rows, and learns only from those that count."""

    name: str
    predictor: Predictor | Checked
    classes: int | None

    def init(self, width: int, sparse: bool) -> Tree:
        return _tree.fresh(self.predictor.init(width))

    def size(self, state: Tree, width: int) -> int:
        row = jax.ShapeDtypeStruct((width,), jnp.result_type(float))
        return jax.eval_shape(lambda row: self.predict(state, row), row).awake.size

    def width(self, state: Tree) -> None:
        return None

    def predict(self, state: Tree, row: AnyRow) -> Advice:
        row = _rows.as_dense(row)
        predictions = _tree.widen(jnp.asarray(self.predictor.predict(state, row)))
        shape = () if self.classes in (None, 2) else (self.classes,)
        if shape not in (predictions.shape, predictions.shape[:-1]):
            raise ValueError(
                f"{self.name} predicts an array of shape {predictions.shape}. Return the shape "
                f"{shape}, or for a family that with one more axis at the end."
            )
        return Advice.of(jnp.where(jnp.isinf(row).any(), jnp.nan, predictions.reshape(*shape, -1)))

    def update(
        self, row: AnyRow, target: Target, state: Tree, weight: jax.Array
    ) -> tuple[Advice, Tree]:
        """The advice comes from `predict`, which cannot have read the target."""
        result = _weighted(self.predictor.update, weight)(_rows.as_dense(row), target.value, state)
        shapes = functools.partial(jax.tree.map, jnp.shape)
        if not isinstance(result, tuple) or len(result) != 2 or shapes(result[1]) != shapes(state):
            raise TypeError(
                f"The update of {self.name} returns the shapes {shapes(result)}. Return a "
                f"prediction and a state like that of init, {shapes(state)}."
            )
        kinds = [jnp.result_type(leaf) for leaf in jax.tree.leaves((state, result[1]))]
        for old, new in zip(kinds, kinds[len(kinds) // 2 :], strict=False):
            if jnp.issubdtype(new, jnp.floating) and not jnp.issubdtype(old, jnp.floating):
                raise TypeError(
                    f"The update of {self.name} turns a state's {old} into {new}. Have init return "
                    "floats there, such as 0.0."
                )
        learned = optax.tree.where(weight > 0, _tree.cast_like(result[1], state), state)
        return self.predict(state, row), learned


def behind(name: str, predictor: Predictor | Checked, classes: int | None = None) -> Checked:
    """What is behind the methods of one of our predictors, or the same for a user's."""
    _checks.methods(name, predictor, Predictor._fields, "predictors.kalman(1.0, 0.0)")
    methods = [getattr(predictor, method) for method in Predictor._fields]
    owner = getattr(predictor.update, "__self__", None)
    if isinstance(owner, Checked) and methods == [owner.init, owner.predict, owner.update]:
        return owner
    return Checked(Own(name, predictor, classes), None)


def as_model(name: str, predictor: Predictor | Checked, classes: int | None) -> Model:
    """The model behind a predictor, which must be for so many classes."""
    owner = behind(name, predictor, classes)
    if owner._model.classes != classes:
        own, wanted = (f"{n} classes" if n else "a number" for n in (owner._model.classes, classes))
        raise ValueError(
            f"{name} predicts {own}, and the aggregate {wanted}. Give both the same loss and "
            "classes."
        )
    return owner._model
