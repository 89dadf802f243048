"""What the regressor and the classifier share."""

import contextlib
import inspect
import os
import threading
import warnings
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from mgd_jax._core import _checks
from mgd_jax.estimators import _inputs, _messages, _timing, _watcher
from mgd_jax.estimators._buffers import Rows
from mgd_jax.estimators._columns import Columns
from mgd_jax.estimators._inputs import Table
from mgd_jax.estimators._kernels import Layout
from mgd_jax.estimators._model import Batch, OnlineModel
from mgd_jax.estimators._waiting import Waiting
from mgd_jax.predictors._kalman import Form

_SLOTS, _FEWEST_SLOTS = 2**18, 2**12
_LONG = 5000  # Rows in a call.
_LEARNED = "_model", "_columns", "_waiting", "_watcher", "classes_", "feature_names_in_"

# An estimator's own attributes must be its parameters until it is fitted, so its lock is kept here.
_LOCKS: weakref.WeakKeyDictionary[object, threading.RLock] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOCKS.clear)


class _Given(NamedTuple):
    """A call's checked rows and labels, and the columns and the classes that they come with."""

    rows: Rows
    targets: np.ndarray
    weights: np.ndarray
    columns: Columns
    classes: np.ndarray | None


class LinearEstimator(BaseEstimator):
    """Everything is checked before anything is learned, so an error leaves the model as it was."""

    _model: OnlineModel
    _columns: Columns
    _waiting: Waiting
    _watcher: _watcher.Watcher

    def __init__(
        self,
        *,
        categorical: Iterable[Hashable] | None = None,
        diagonal: bool | None = None,
        shuffle: bool | Literal["auto"] = "auto",
        hash_size: int | None = None,
        max_waiting: int = 200_000,
    ) -> None:
        self.categorical = categorical
        self.diagonal = diagonal
        self.shuffle = shuffle
        self.hash_size = hash_size
        self.max_waiting = max_waiting

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return "_model" in self.__dict__

    @property
    def _lock(self) -> threading.RLock:
        return _LOCKS.get(self) or _LOCKS.setdefault(self, threading.RLock())

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = dict(super().__getstate__())
            if state.pop("_watcher", None):
                state |= {name: state[name].dump() for name in ("_model", "_columns", "_waiting")}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = inspect.getfullargspec(LinearEstimator.__init__).kwonlydefaults | state  # type: ignore[operator]
        if "_stream" in state:  # Format 3.
            names = tuple(state.get("feature_names_in_", ())) or None
            state["_model"] = OnlineModel.load(state.pop("_stream"))
            columns = Columns(names, state["n_features_in_"], _SLOTS)
            state |= {"_columns": columns, "_waiting": Waiting(), "_watcher": _watcher.Watcher()}
        elif "_model" in state:
            kinds: Any = {"_model": OnlineModel, "_columns": Columns, "_waiting": Waiting}
            state |= {name: kind.load(state[name]) for name, kind in kinds.items()}
            state["_watcher"] = _watcher.Watcher()
        super().__setstate__(state)

    @property
    def _fitted(self) -> OnlineModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted yet. Call fit, partial_fit, "
                "predict_then_fit or serve first."
            )
        return self._model

    @property
    def _slopes(self) -> np.ndarray:
        with self._lock:
            slopes = self._fitted.coefficients()[0]
            return self._columns.spread(slopes)

    @property
    def named_coef_(self) -> dict[Hashable, Any]:
        """The slope of each column of numbers by its name, and of each level as "column=level".

        A level's is what it adds beyond the column's mean. With more than two classes, each is a
        vector. Only a column's first 1,000 levels have names, or fewer in a wide table.
        """
        with self._lock:
            slopes, effects = self._fitted.coefficients()[0], self._model.effects()
            pairs = self._columns.named(slopes, effects)
            return {name: own.item() if len(own) == 1 else own.copy() for name, own in pairs}

    @property
    def intercept_(self) -> np.ndarray:
        """The intercept of each output, in the units of the data."""
        with self._lock:
            intercepts, categories = self._fitted.coefficients()[1], len(self._columns.levels)
            return intercepts + self._model.effects()[:, 1 : categories + 1].sum(axis=1)

    @property
    def expert_weights_(self) -> np.ndarray:
        """The master's weight on each of `mgd_jax.linear.EXPERT_NAMES`."""
        with self._lock:
            return self._fitted.weights()

    @property
    def n_waiting_(self) -> int:
        """The number of rows that wait for their labels."""
        return len(self._waiting) if self._fitted else 0

    def _labels(
        self, y: Table, length: int, classes: Table, known: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A number or a class's index for each row, or NaN, and the classes, `known` and new."""
        raise NotImplementedError

    def _cells(self, X: Table) -> _inputs.Cells:
        is_declared = self.__sklearn_is_fitted__() and bool(self._columns.declared)
        return _inputs.cells(X, is_declared or self.categorical is not None)

    def _table(self, X: Table) -> _inputs.Cells:
        """X, which must have the columns of the first rows."""
        table, known = self._cells(X), self._columns
        if table.is_keyed:
            return table.by_key(known.names)
        if table.names != known.names or table.width != known.width:
            validate_data(self, X, reset=False, skip_check_array=True)
            if table.names and known.names:  # scikit-learn compares only names that are text.
                raise ValueError(
                    f"X has the columns {list(table.names)!s:.300}, but at first it had "
                    f"{list(known.names)!s:.300}. Pass the same ones, in the same order."
                )
        return table

    def _outputs(self, X: Table) -> np.ndarray:
        """For each row a number, or the logit of each class."""
        with self._lock:
            model, known = self._fitted, self._columns
            rows, columns = known.read(self._table(X), self.categorical)
            if len(columns.levels) > len(known.levels):  # Nothing is known of a new category.
                rows = rows[:, : known.places + len(known.levels)]
            self._watcher.predicts(rows)
            return model.predict(rows)

    def _read(self, X: Table, y: Table, weights: Table, classes: Table, anew: bool) -> _Given:
        """Checks a call's arguments, and changes nothing. A `y` of `...` has no labels."""
        table = self._cells(X) if anew else self._table(X)
        y = np.full(table.length, np.nan) if y is ... else y
        known = None if anew else getattr(self, "classes_", None)
        targets, classes = self._labels(y, table.length, classes, known)
        columns = self._blank_columns(table.names, table.width, classes) if anew else self._columns
        rows, columns = columns.read(table, self.categorical, anew)
        return _Given(rows, targets, _inputs.weights(weights, table.length), columns, classes)

    def _blank_columns(self, names: _inputs.Names, width: int, classes: Table) -> Columns:
        outputs = Form(width, None if classes is None else len(classes), False, False).outputs
        slots = max(_SLOTS // outputs, _FEWEST_SLOTS) if self.hash_size is None else self.hash_size
        return Columns(names, width, max(_checks.count("hash_size", slots), 4 * width))

    def _form(self, given: _Given) -> Form:
        """Sparse rows take the full form too, if they are narrow."""
        if self.diagonal not in (None, True, False):
            raise ValueError(f"diagonal is {self.diagonal!r}. Pass True, False or None.")
        if self.shuffle not in ("auto", True, False):
            raise ValueError(f"shuffle is {self.shuffle!r}. Pass True, False or 'auto'.")
        classes = None if given.classes is None else len(given.classes)
        form = Form(given.columns.width, classes, False, False)
        is_diagonal = bool(form.is_wide if self.diagonal is None else self.diagonal)
        is_sparse = is_diagonal and not isinstance(given.rows, np.ndarray)
        return Form(given.columns.places, classes, is_diagonal, is_sparse)

    def _begun(self, given: _Given) -> dict[str, Any]:
        """The attributes of a model that is ready for these rows, and has learned nothing."""
        state = {name: part for name, part in vars(self).items() if name not in _LEARNED}
        names, model = given.columns.names, OnlineModel(_layout(self._form(given), given.columns))
        state |= {"_model": model, "_columns": given.columns, "n_features_in_": given.columns.width}
        state |= {"_waiting": Waiting(), "_watcher": _watcher.Watcher()}
        if names and all(isinstance(name, str) for name in names):
            state["feature_names_in_"] = np.array(names, object)
        return state if given.classes is None else state | {"classes_": given.classes}

    def _adopt(self, columns: Columns, classes: np.ndarray | None) -> None:
        """Takes on a call's columns and classes, and makes room for any that are new."""
        model, known = self._model, getattr(self, "classes_", None)
        if classes is known and len(columns.levels) == model.layout.categories:
            self._columns = columns
            return
        places = None if classes is known else np.flatnonzero(np.isin(classes, known))  # type: ignore[arg-type]
        form = model.layout.form._replace(classes=None if classes is None else len(classes))
        larger = model.grown(_layout(form, columns), places)

        def change(old: Batch) -> Batch:
            if more := larger.layout.categories - model.layout.categories:
                old = old._replace(rows=np.pad(old.rows, [(0, 0), (0, more)]))
            if places is None:
                return old
            # The experts said nothing of the new classes, so they are not scored on these rows.
            targets = places[np.nan_to_num(old.targets).astype(int)] + 0 * old.targets
            clocks = np.pad(old.said[:, -1:], [(0, 0), (larger.said_size - 1, 0)])
            return old._replace(targets=targets, said=clocks)

        state = {"_model": larger, "_columns": columns}
        state["_waiting"] = self._waiting.changed(model, change)
        self.__dict__.update(state if classes is None else state | {"classes_": classes})

    def _advance(
        self,
        X: Table,
        y: Table = ...,
        sample_weight: Table = None,
        classes: Table = None,
        *,
        timing: tuple[Table, Table] | None = None,
        ids: Table = ...,
    ) -> np.ndarray:
        """Goes on through more rows, and returns their outputs.

        They come with labels that are learned at once, or with those and a `timing`, which is the
        delay and the times, or with `ids`.
        """
        with self._lock:
            anew = not self.__sklearn_is_fitted__()
            if ids is not ... and _inputs.is_empty(ids) and _inputs.is_empty(X):
                names = getattr(self, "classes_", classes)
                return np.empty((0, 1 if names is None else len(names)))
            given = self._read(X, y, sample_weight, classes, anew)
            rows, labels = given.rows, (given.targets, given.weights)
            waiting = Waiting() if anew else self._waiting
            keys = None if ids is ... else waiting.new_ids(_inputs.ids(ids, rows.shape[0]))
            late = timing and _timing.read(*timing, *labels)
            if timing:
                waiting.check(late)
            if not late and not keys and waiting.counts_rows:
                late = _timing.read(0.0, None, *labels)
            most = _checks.count("max_waiting", self.max_waiting) if late or keys else 0

            if anew:
                self.__dict__ = self._begun(given)
            self._adopt(given.columns, given.classes)
            is_late = not (timing or keys) and self._watcher.finds_late(rows)
            notes = [_messages.LATE_FIT] * is_late
            notes += [_messages.STALLED] * bool(keys and waiting.is_stalled)
            if late or keys:
                with self._all_or_nothing(rows.shape[0]):
                    outputs, gave_up = self._waiting.serve(
                        self._model, rows, labels, late, keys, most
                    )
                notes += [_messages.given_up(most)] * gave_up
            else:
                outputs = self._model.learn(rows, *labels)
            self._warn(*notes, stacklevel=4)
            return outputs

    @contextlib.contextmanager
    def _all_or_nothing(self, length: int) -> Iterator[None]:
        """Undoes a long call that is interrupted. For a short one the copy would cost too much."""
        is_long = length >= max(_LONG, len(self._waiting) // 4)
        saved = {"_model": self._model.copy(), "_waiting": self._waiting.copy()} if is_long else {}
        try:
            yield
        except BaseException:
            self.__dict__.update(saved)
            raise

    def _warn(self, *notes: str, stacklevel: int = 3) -> None:
        """Gives these warnings, and one for a restart, once all has been learned."""
        number, self._model.restarted = self._model.restarted, 0
        for note in (*notes, *([_messages.restarted(number, self._columns)] if number else [])):
            warnings.warn(note, RuntimeWarning, stacklevel=stacklevel)

    def _observe(self, ids: Table, y: Table, sample_weight: Table, classes: Table = None) -> Self:
        with self._lock:
            waiting = self._waiting if self.__sklearn_is_fitted__() else Waiting()
            keys = waiting.known_ids(_inputs.ids(ids))
            if not keys and not np.size(y):
                return self
            known = getattr(self, "classes_", None)
            y = [None] * len(keys) if y is None else [y] if np.ndim(y) == 0 else y
            targets, classes = self._labels(
                _inputs.vector(y, "y", len(keys), "ids"), len(keys), classes, known
            )
            weights = _inputs.weights(sample_weight, len(keys))
            self._adopt(self._columns, classes)
            with self._all_or_nothing(len(keys)):
                self._waiting.observe(self._model, keys, targets, weights)
            self._warn(stacklevel=4)
        return self

    def is_waiting(self, ids: Table) -> np.ndarray:
        """Whether each id has been served, and has been neither observed nor given up."""
        with self._lock:
            waiting = self._waiting if self.__sklearn_is_fitted__() else ()
            return np.array([key in waiting for key in _inputs.ids(ids)], bool)

    def flush(self) -> Self:
        """Learns now the labels that `predict_then_fit` still holds back, as a backtest ends."""
        with self._lock:
            with self._all_or_nothing(self.n_waiting_):
                self._waiting.flush(self._model)
            self._warn()
        return self

    def fit(self, X: Table, y: Table, sample_weight: Table = None) -> Self:
        """Forgets what was learned and the rows that wait, and learns each row once.

        Args:
            X: An array, a frame, a list of dicts or a sparse matrix. NaN is a missing value.
            y: The targets. A row whose target is missing teaches nothing.
            sample_weight: How many rows each one counts as.
        """
        given = self._read(X, y, sample_weight, None, anew=True)
        parts, counts = given[:3], ~np.isnan(given.targets) & (given.weights > 0)
        if not counts.any():
            raise ValueError(
                "There is nothing to fit: in every row y is NaN or the sample weight is zero. Pass "
                "a row with a target and a non-zero weight."
            )
        state = self._begun(given)
        if self.shuffle:
            order = np.random.default_rng(0).permutation(np.flatnonzero(counts))
            parts = tuple(part[order] for part in parts)  # type: ignore[assignment]
        state["_model"].learn(*parts)
        with self._lock:
            self.__dict__ = state
            self._warn()
        return self


def _layout(form: Form, columns: Columns) -> Layout:
    slots = columns.slots if columns.levels else 0
    return Layout(form._replace(slots=slots), columns.width, len(columns.levels))
