"""The linear learner as pure functions."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._compiling._cache import compiled_for
from mgd_jax._core import _checks
from mgd_jax.linear import _forms, _round, _rows
from mgd_jax.linear._round import Form, LinearState
from mgd_jax.linear._rows import Pairs, Row
from mgd_jax.linear._sparse import Entries, SparseModels
from mgd_jax.meta import MetaLearner, boa
from mgd_jax.meta._calling import check_learner


@dataclasses.dataclass(frozen=True)
class Learner:
    """What `learner` returns. Its methods are pure, and work under `jit`, `scan` and `vmap`."""

    _meta: MetaLearner
    _labels: tuple[Hashable, ...] | None
    _diagonal: bool | None

    def init(self, num_features: int, *, sparse: bool = False) -> LinearState:
        """The state before any row.

        Args:
            num_features: The number of columns. Leave out the intercept, which is built in.
            sparse: Whether a row is to cost only its entries that are not 0. That takes the
                diagonal form. Either kind of state accepts either kind of row.
        """
        width = _checks.count("num_features", num_features)
        if sparse and self._diagonal is False:
            raise ValueError("A sparse state has only the diagonal form. Leave out diagonal=False.")
        is_wide = sparse or _forms.is_wide(width, self._classes)
        is_diagonal = is_wide if self._diagonal is None else self._diagonal
        form = Form(width, self._classes, is_diagonal, bool(sparse))
        _forms.check_size(self._meta, form)
        return compiled_for(_begin, self, form)()

    def predict(self, state: LinearState, row: Row) -> jax.Array:
        """A number, or the second class's log-odds, or a vector of logits for more classes."""
        row = _rows.checked(row, self._width(state))
        return compiled_for(_predict, self)(state, row)

    def update(
        self, row: Row, target: ArrayLike | Hashable, state: LinearState, weight: ArrayLike = 1.0
    ) -> tuple[jax.Array, LinearState]:
        """What `predict` says of the row, and the state after learning its target.

        A target of NaN teaches nothing. A row of weight 3 counts about as three rows. Under `jit`
        no error can be raised, so an infinity, an unknown class or a negative weight gives the
        prediction NaN and leaves the state as it was.
        """
        row = _rows.checked(row, self._width(state))
        _checks.non_negative("weight", weight)
        return compiled_for(_update, self)(row, self._encoded(target), state, weight)

    def coefficients(self, state: LinearState) -> tuple[jax.Array, jax.Array]:
        """The slopes and the intercept, in the units of the rows. More than two classes have a
        first axis. For the log loss they are those of a row about as certain as the recent ones.
        """
        self._width(state)
        return compiled_for(_coefficients, self)(state)

    @property
    def _classes(self) -> int | None:
        return None if self._labels is None else len(self._labels)

    def _width(self, state: LinearState) -> int:
        """Also checks that this is one state, and one of this learner's."""
        if not isinstance(state, LinearState):
            raise TypeError(
                f"state is a {type(state).__name__}, and not what init returns. The calls are "
                "predict(state, row) and update(row, target, state)."
            )
        if np.ndim(state.expert_weights) != 1:
            raise ValueError("state holds many models. Call the learner under jax.vmap.")
        if state.loss.classes != self._classes:
            raise ValueError(
                "state was made for another loss or number of classes. Pass it to a learner with "
                "the arguments of the one that made it."
            )
        return state.models.width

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
                    "Name every class in the learner's `classes`."
                )
            return float(indices.get(label, np.nan))
        if not all(isinstance(label, numbers.Real) for label in indices):
            raise TypeError(
                f"The classes {list(self._labels)} are not numbers, so a traced target cannot be "
                f"one. Pass classes={len(self._labels)}, and each class's index as the target."
            )
        matches = target[None] == jnp.array(list(indices))
        index = jnp.array(list(indices.values()))[jnp.argmax(matches)]
        return jnp.where(matches.any(), index, jnp.where(jnp.isnan(target), jnp.nan, jnp.inf))


def _begin(made: Learner, form: Form) -> LinearState:
    return _round.begin(made._meta, form)


def _suited(state: LinearState, row: jax.Array | Pairs) -> jax.Array | Entries:
    convert = _rows.as_entries if isinstance(state.models, SparseModels) else _rows.as_dense
    return convert(row, state.models.width, state.expert_weights.dtype)


def _squeezed(outputs: jax.Array) -> jax.Array:
    return outputs[0] if len(outputs) == 1 else outputs


def _predict(made: Learner, state: LinearState, row: jax.Array | Pairs) -> jax.Array:
    return _squeezed(_round.predict(state, _suited(state, row)))


def _update(
    made: Learner, row: jax.Array | Pairs, target: ArrayLike, state: LinearState, weight: ArrayLike
) -> tuple[jax.Array, LinearState]:
    target, weight = (jnp.asarray(x, state.expert_weights.dtype) for x in (target, weight))
    prediction, state = _round.update(made._meta, _suited(state, row), target, state, weight)
    return _squeezed(prediction), state


def _coefficients(made: Learner, state: LinearState) -> tuple[jax.Array, jax.Array]:
    return jax.tree.map(_squeezed, _round.coefficients(state))


def _labels(classes: int | Sequence[Hashable] | np.ndarray) -> tuple[Hashable, ...]:
    given = np.asarray(classes, object)
    if given.ndim == 0:
        return tuple(range(_checks.count("classes", classes, least=2)))
    labels = tuple(given.tolist())
    if given.ndim > 1 or len(labels) < 2 or len(set(labels)) < len(labels):
        raise ValueError(f"classes is {classes}. Pass two labels or more, each of them once.")
    return labels


def learner(
    loss: Literal["square", "log"] = "square",
    *,
    classes: int | Sequence[Hashable] | np.ndarray | None = None,
    diagonal: bool | None = None,
    meta: MetaLearner | None = None,
) -> Learner:
    """A linear model for a stream of raw rows. It needs no rate, no domain and no scaler.

    Eight Kalman filters, which differ in how large they expect the coefficients to be and how fast
    they expect them to change, each predict a row. The master plays their weighted mean, and gives
    `meta` the loss's slope times each of their predictions.

    Args:
        loss: "square" for numbers, or "log" for classes.
        classes: For the log loss, the number of classes or their labels. The default is 0 and 1,
            and then −1 counts as 0.
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its width. By default it does so beyond 128 columns, or fewer with over 8 classes.
        meta: Any full-information meta-learner. The default is `meta.boa()`.

    Examples:
        >>> learner = mgd_jax.linear.learner()
        >>> state = learner.init(1)
        >>> for grams in [250, 1000, 500, 750] * 50:
        ...     prediction, state = learner.update([grams], 2 + grams / 100, state)
        >>> print(f"{learner.predict(state, [600]):.1f}")
        8.0
    """
    if loss not in ("square", "log"):
        raise ValueError(f"loss is {loss!r}. Pass 'square' for numbers, or 'log' for classes.")
    if loss == "square" and classes is not None:
        raise ValueError("The square loss has no classes. Pass loss='log', or leave them out.")
    if diagonal not in (None, True, False):
        raise TypeError(f"diagonal is {diagonal!r}. Pass True, False, or None to go by the width.")
    meta = boa() if meta is None else meta
    check_learner(meta, bandit=False)
    labels = None if loss == "square" else _labels(2 if classes is None else classes)
    return Learner(meta, labels, None if diagonal is None else bool(diagonal))
