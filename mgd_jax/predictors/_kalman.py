"""Kalman filters on raw rows, as a family of predictors."""

import bisect
import dataclasses
import math
import os
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _plain, _tree
from mgd_jax._core._types import AnyArray, Values
from mgd_jax._numerics._branching import when
from mgd_jax.predictors import _checked, _rows
from mgd_jax.predictors._base import Advice, AnyRow, Model, Predictor
from mgd_jax.predictors._checked import Classes
from mgd_jax.predictors._dense import DenseModels
from mgd_jax.predictors._filters import Bank, Predictive
from mgd_jax.predictors._levels import Event, LevelModels
from mgd_jax.predictors._likelihoods import Gaussian, Logistic
from mgd_jax.predictors._losses import Target
from mgd_jax.predictors._scaler import Scaler
from mgd_jax.predictors._sparse import SparseModels

# The full form takes time and memory in proportion to width² for each output.
_WIDEST_FULL, _MOST_FULL = 128, 2**17
_SHARE_OF_MEMORY = 4  # A step and a pickle each make a copy.
_LEAST_CONFIDENCE = 1e-6  # With none they would sleep, and the row would get no prediction.
_INTERCEPT_VARIANCES = {"square": 1e4, "log": 10.0}


class Form(NamedTuple):
    """What sets the shapes of a state. `classes` is None for numbers, and `slots` hold levels."""

    width: int
    classes: int | None
    is_diagonal: bool
    is_sparse: bool
    slots: int = 0

    @property
    def outputs(self) -> int:
        """The number of linear models in one filter."""
        return 1 if self.classes in (None, 2) else self.classes

    @property
    def is_wide(self) -> bool:
        """Whether the diagonal form is the default."""
        return self.width > _WIDEST_FULL or self.width**2 * self.outputs > _MOST_FULL


class Discounts(NamedTuple):
    """Each filter's factor on a row's weight and on its process noise, or their exponents."""

    weight: ArrayLike
    noise: ArrayLike


@_plain.saved
class KalmanState(NamedTuple):
    """The state of a family of filters.

    Attributes:
        linear: The filters, with their columns' scales.
        likelihood: What is known of the targets.
        restarted: The highest number of a column whose restart has cost what was learned, or 0.
            They count from 1, and the target comes last.
    """

    linear: DenseModels | SparseModels | LevelModels
    likelihood: Gaussian | Logistic
    restarted: jax.Array

    @property
    def form(self) -> Form:
        linear, slots = self.linear, 0
        if isinstance(linear, SparseModels):
            return Form(linear.width, self.likelihood.classes, True, True)
        if isinstance(linear, LevelModels):
            linear, slots = linear.numbers, len(linear.filters)
        return Form(linear.width, self.likelihood.classes, linear.filters.is_diagonal, False, slots)

    def shares(self, weights: jax.Array) -> jax.Array:
        """What each output of each filter counts for, in a blend with these weights."""
        return self.likelihood.tempering * weights[None]

    def coefficients(self, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each output's slopes and intercept, in the units of the rows, for a blend of filters."""
        slopes, intercepts = self.linear.in_raw_units(self.shares(weights))
        return slopes, intercepts + self.likelihood.offset


def _begin(bank: Bank, form: Form) -> KalmanState:
    bank = bank.as_type(jnp.result_type(float))
    linear: DenseModels | SparseModels | LevelModels
    if form.is_sparse:
        linear = SparseModels.begin(bank, form.width, form.outputs)
    else:
        linear = DenseModels.begin(bank, form.width, form.outputs, form.is_diagonal)
        linear = LevelModels.begin(bank, linear, form.slots) if form.slots else linear
    zero = jnp.zeros(())
    if form.classes is None:
        return KalmanState(linear, Gaussian(Scaler.unseen(())), zero)
    tempering, presence = (jnp.ones((form.outputs, n)) for n in (len(bank.prior_variance), 1))
    return KalmanState(linear, Logistic(zero, tempering, presence), zero)


def _suited(state: KalmanState, row: AnyRow) -> AnyRow:
    if isinstance(row, Event):
        return row
    dtype = state.likelihood.offset.dtype
    return _rows.as_entries(row, dtype) if state.form.is_sparse else _rows.as_dense(row, dtype)


def _advice(state: KalmanState, found: Predictive) -> Advice:
    """The filters' confidence is the row's weight, so an outlier hardly sways a master."""
    predictions = jnp.where(found.is_infinite, jnp.nan, state.likelihood.predictions(found))
    advice = Advice.of(predictions[0] if len(predictions) == 1 else predictions)
    return advice._replace(awake=advice.awake * jnp.maximum(found.weight, _LEAST_CONFIDENCE))


@jax.jit
def _predict(state: KalmanState, row: AnyRow) -> Advice:
    return _advice(state, state.linear.predict(_suited(state, row)))


@jax.jit
def _update(
    bank: Bank,
    row: AnyRow,
    target: jax.Array,
    state: KalmanState,
    weight: jax.Array,
    discounts: Discounts | None,
) -> tuple[Advice, KalmanState]:
    target, weight = _tree.widen((target, weight), state.likelihood.offset.dtype)
    row, counts = _suited(state, row), weight > 0
    found = state.linear.predict(row)
    target, weight = jnp.where(counts, target, jnp.nan), jnp.where(counts, weight * found.weight, 0)
    discount = 1.0 if discounts is None else jnp.asarray(discounts.weight)[None]
    measured, likelihood = state.likelihood.observe(found, target, weight, discount)
    bank = bank if discounts is None else bank.slowed(discounts.noise)
    elapsed = jnp.where(counts, jnp.clip(measured.weight, jnp.finfo(weight.dtype).tiny, 1), 0)
    restart = measured.restart
    moved = jnp.zeros((), bool) if restart is None else restart.happened
    linear, lost = state.linear.learn(bank, row, measured.update, elapsed, moved)
    if restart is not None and measured.shift is not None:
        linear = _tree.cast_like(linear.shifted(measured.shift), state.linear)
        linear = when(
            restart.narrowed, lambda old: _tree.cast_like(_begin(bank, state.form)[0], old), linear
        )
        lost = jnp.where(moved & restart.is_late, linear.width + 1, lost)
    learned = KalmanState(linear, likelihood, jnp.maximum(state.restarted, lost))
    return _advice(state, found), _tree.cast_like(learned, state)


def _memory() -> float:
    """The machine's bytes, where the system tells."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def _check_size(bank: Bank, form: Form) -> None:
    """Requires a state that fits."""

    def size(width: int) -> int:
        blank = jax.eval_shape(lambda: _begin(bank, form._replace(width=width)))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(blank))

    limit = _memory() / _SHARE_OF_MEMORY
    widest = min(form.width, 2**31 - 2 if form.is_diagonal else 2**20)  # What an index can reach.
    if form.width > widest or size(form.width) > limit:
        widest = bisect.bisect(range(1, widest + 1), limit, key=size)
        remedy = "Hash the columns to fewer" if form.is_diagonal else "Pass diagonal=True"
        raise ValueError(
            f"The state for {form.width} columns would not fit in memory. The limit is "
            f"{limit / 1e9:.1f} GB, a quarter of this machine's, which holds {widest} columns. "
            f"{remedy}."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Kalman(Model):
    """See `kalman`.

    Attributes:
        slots: The size of the table of levels.
        exponents: A late target gets the discounts (1 + lag)^−exponents.
    """

    bank: Bank
    classes: int | None
    diagonal: bool | None
    is_family: bool
    slots: int = 0
    exponents: Discounts | None = None

    def init(self, width: int, sparse: bool) -> KalmanState:
        if sparse and self.diagonal is False:
            raise ValueError("A sparse state has only the diagonal form. Leave out diagonal=False.")
        form = Form(width, self.classes, True, sparse, self.slots)
        if not (sparse or (form.is_wide if self.diagonal is None else self.diagonal)):
            form = form._replace(is_diagonal=False)
        _check_size(self.bank, form)
        return _begin(self.bank, form)

    def size(self, state: KalmanState, width: int) -> int:
        return len(self.bank.prior_variance)

    def width(self, state: KalmanState) -> int:
        _checked.check_state(state, KalmanState, lambda s: np.ndim(s.likelihood.offset) == 0)
        if state.form.classes != self.classes:
            raise ValueError(
                "state was made for another loss or number of classes. Pass it to a predictor with "
                "the arguments of the one that made it."
            )
        return state.form.width

    def predict(self, state: KalmanState, row: AnyRow) -> Advice:
        return _predict(state, row)

    def update(
        self, row: AnyRow, target: Target, state: KalmanState, weight: jax.Array
    ) -> tuple[Advice, KalmanState]:
        dtype, discounts = state.likelihood.offset.dtype, None
        if self.exponents and target.lag is not None:
            powers = (np.asarray(part, dtype) * jnp.log1p(target.lag) for part in self.exponents)
            discounts = Discounts(*(jnp.exp(-power) for power in powers))
        return _update(self.bank.as_type(dtype), row, target.value, state, weight, discounts)


def _variance(name: str, values: Values, may_be_zero: bool) -> AnyArray:
    array = jnp.asarray(values, float) if _checks.is_traced(values) else np.array(values)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Pass a number, or a vector of them.")
    if isinstance(array, np.ndarray):
        for value in array.ravel().tolist():
            (_checks.non_negative if may_be_zero else _checks.positive)(name, value)
    return array.astype(float)


def kalman(
    prior_variance: Values = 1.0,
    process_noise: Values = 0.0,
    *,
    intercept_noise: Values | None = None,
    loss: Literal["square", "log"] = "square",
    classes: Classes | None = None,
    diagonal: bool | None = None,
) -> Predictor:
    """A Kalman filter on the coefficients of a linear model of raw rows. Vectors give a family.

    It scales each column to z as it goes, and adds a 1 for the intercept. It predicts m = ⟨w, z⟩,
    with the variance s = ⟨z, Pz⟩. A target y then gives w += Pz·(y − m)/(1 + s) and
    P += Q − (Pz)(Pz)ᵀ/(1 + s). With Q = 0 that is ridge regression. Variances are in units of the
    noise's, and the d columns share them, so one value suits any units and any width.

    Args:
        prior_variance: How large the coefficients may be. P starts at this over √d.
        process_noise: How fast they change. Q is this over d.
        intercept_noise: The intercept's entry of Q. The default is `process_noise`.
        loss: "square" for numbers, or "log" for classes.
        classes: For the log loss, the number of classes or their labels. The default is 0 and 1,
            and then −1 counts as 0.
        diagonal: Whether to ignore that columns are correlated, which makes a row's time linear in
            its width. By default it does so beyond 128 columns, or fewer with over 8 classes.

    Examples:
        >>> family = mgd_jax.predictors.kalman([0.01, 100.0], 0.0)
        >>> state = family.init(1)
        >>> for grams in [250, 1000, 500, 750] * 5:
        ...     predictions, state = family.update([grams], 2 + grams / 100, state)
        >>> print(family.predict(state, [100]).round(1))
        [7.9 2.6]

    Kalman (1960), A new approach to linear filtering and prediction problems.
    """
    if loss not in ("square", "log"):
        raise ValueError(f"loss is {loss!r}. Pass 'square' for numbers, or 'log' for classes.")
    if diagonal not in (None, True, False):
        raise TypeError(f"diagonal is {diagonal!r}. Pass True, False, or None to go by the width.")
    labels = _checked.as_labels(loss, classes)
    prior = _variance("prior_variance", prior_variance, may_be_zero=False)
    noise = last = _variance("process_noise", process_noise, may_be_zero=True)
    if intercept_noise is not None:
        last = _variance("intercept_noise", intercept_noise, may_be_zero=True)
    lengths = {len(part) for part in (prior, noise, last) if part.ndim}
    if len(lengths) > 1:
        raise ValueError(
            f"The variances are vectors of the lengths {sorted(lengths)}. Give each an entry for "
            "every filter, or pass one number for all."
        )
    zeros = np.zeros(max(lengths, default=1))
    bank = Bank(*(part + zeros for part in (prior, noise, _INTERCEPT_VARIANCES[loss], last)))
    count = None if labels is None else len(labels)
    model = Kalman(bank, count, None if diagonal is None else bool(diagonal), bool(lengths))
    return _checked.offered(model, labels)
