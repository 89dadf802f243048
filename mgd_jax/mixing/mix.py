"""Mixes forecasts online, in one call."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import AnyArray, MetaState, Values
from mgd_jax.meta import MetaLearner
from mgd_jax.meta._calling import check_learner
from mgd_jax.mixing import _rounds
from mgd_jax.mixing._frames import Labels, is_dates, undress
from mgd_jax.mixing._losses import ForecastLoss, Loss, as_loss
from mgd_jax.mixing._memory import spares
from mgd_jax.mixing._rounds import Rows
from mgd_jax.mixing._table import Table, check_range, in_order_of, read
from mgd_jax.mixing.mixture import DEFAULT_LEARNER, Mixture, Settings


def _prior(prior: Values | None, labels: Labels, size: int) -> AnyArray:
    if prior is None:
        return np.full(size, 1 / size)
    array, own = undress("prior", prior, is_row=True)
    _checks.prior(array, size)
    return in_order_of("prior", array / array.sum(), own, labels)


def _require_same(name: str, given: Any, kept: Any) -> None:
    if given is None or _checks.is_traced((given, kept)):
        return
    if not (given == kept if isinstance(kept, str) else np.allclose(given, kept, 1e-5, 0)):
        raise ValueError(
            f"{name} is {given}, but resume was made with {kept}. Leave it out, or start a new "
            "mixture."
        )


def _inherit(
    resume: object,
    meta: MetaLearner | None,
    loss: ForecastLoss | None,
    quantile: ArrayLike | None,
    linearize: bool | None,
) -> tuple[MetaLearner, Loss]:
    """The learner and the loss to go on with."""
    if not isinstance(resume, Mixture):
        raise TypeError(f"resume is a {type(resume).__name__}. Pass what mix returned.")
    settings, memory = resume._settings, resume._memory
    _require_same("loss", "own" if callable(loss) else loss, settings.loss_name)
    _require_same("linearize", linearize, settings.linearize)
    _require_same(
        "quantile", quantile, memory.quantile if settings.loss_name == "pinball" else np.nan
    )
    learner = resume._learner if meta is None else meta
    chosen = as_loss(loss, None) if callable(loss) else resume._loss
    if learner is None or chosen is None:
        raise ValueError(
            "resume has been pickled or passed through JAX, which keeps no function. Pass the "
            f"{'meta' if learner is None else 'loss'} that it was made with again."
        )
    if learner is not resume._learner and resume._rows.weights.ndim == 2:
        size = resume._rows.weights.shape[1] + spares(learner)
        wanted = jax.eval_shape(
            lambda prior: learner.init(prior), jax.ShapeDtypeStruct((size,), memory.prior.dtype)
        )
        if size != memory.prior.size or _layout(wanted) != _layout(memory.meta_state):
            raise ValueError(
                "meta is not the kind of learner that resume was made with, so it cannot go on "
                "from that state. Pass the same one, or start a new mixture."
            )
    return learner, chosen


def _layout(state: MetaState) -> object:
    return jax.tree.structure(state), [leaf.shape for leaf in jax.tree.leaves(state)]


def _warn_of_overlap(resume: Mixture, labels: Labels) -> None:
    old, new = resume._labels.index, labels.index
    if not (is_dates(old) and is_dates(new)):
        return
    seen = new[new.isin(old[~np.isnan(resume._rows.losses)])]
    if len(seen):
        warnings.warn(
            f"resume has already learned from {seen[0]}, so that row is now predicted from its own "
            "target, and counted twice. Pass only the new rows.",
            RuntimeWarning,
            stacklevel=3,
        )


def _warn_unless_finite(rows: Rows, table: Table) -> None:
    if _checks.is_traced((rows, table)):
        return
    scored = table.awake.any(axis=1) & ~np.isnan(table.targets)
    bad = np.flatnonzero(scored & ~np.isfinite(rows.losses))
    if bad.size:
        warnings.warn(
            f"The loss was not finite in row {bad[0]} (counted from 0). Check that the loss is "
            "defined for that row's forecasts and target.",
            RuntimeWarning,
            stacklevel=3,
        )


def mix(
    forecasts: Values,
    targets: Values,
    meta: MetaLearner | None = None,
    *,
    loss: ForecastLoss | None = None,
    quantile: ArrayLike | None = None,
    linearize: bool | None = None,
    awake: Values | None = None,
    block: ArrayLike | None = None,
    prior: Values | None = None,
    resume: Mixture | None = None,
) -> Mixture:
    """Predicts each target by a weighted mean of its forecasts, learned from the rows before it.

    On arrays it works under `jit`, `vmap` and `grad`.

    Args:
        forecasts: A row for each round and a column for each forecaster, as an array or as a pandas
            or Polars frame. A forecaster sleeps through a round in which it has NaN.
        targets: What came true. Nothing is learned from a NaN. One number goes with one row.
        meta: A full-information meta-learner. The default is `meta.fixed_share()`.
        loss: "square" (the default), "absolute", "percentage", "pinball", or a function
            `loss(prediction, target)` on scalars, written in JAX.
        quantile: The level of the pinball loss.
        linearize: By default the learner sees each forecast times the slope of the loss at the
            prediction, and so competes with every blend. With False it sees each forecast's own
            loss, and competes with each forecaster alone.
        awake: A confidence in each forecast, from 0 (asleep) to 1. `resume` does not keep it.
        block: This many rows, by default 1, are predicted before any of their targets is seen.
        prior: The first weights. The default is even.
        resume: An earlier mixture to go on from, whose settings replace the defaults above. The
            result holds only the new rows. Named columns are matched by name: a missing one
            sleeps, and a new one joins as a forecaster who has slept so far.

    Example:
        >>> forecasts = [[1, 2, 4], [2, 3, 1], [3, 1, 2], [2, 4, 3]]
        >>> print(mgd_jax.mix(forecasts, [3, 2.5, 1, 3.5], meta.hedge(0.5)).weights[1])
        [0.0967 0.1884 0.7148]

    Devaine, Gaillard, Goude and Stoltz (2013), Forecasting electricity consumption by aggregating
    specialized experts.
    """
    if meta is not None:
        check_learner(meta, bandit=False)
    if block is not None:
        _checks.length("block", block)
    if resume is None:
        learner = DEFAULT_LEARNER if meta is None else meta
        chosen = as_loss("square" if loss is None else loss, quantile)
        table, labels = read(forecasts, targets, awake, chosen)
        first = _prior(prior, labels, table.awake.shape[1])
        memory = _rounds.begin(learner, first.astype(_tree.float_dtype(table)))
        settings = Settings(chosen.name, linearize is None or bool(linearize), meta is None, None)
    else:
        learner, chosen = _inherit(resume, meta, loss, quantile, linearize)
        table, labels = read(forecasts, targets, awake, chosen)
        table, labels, memory = resume._line_up(table, labels, learner)
        _warn_of_overlap(resume, labels)
        if prior is not None:
            size = table.awake.shape[1]
            _require_same("prior", _prior(prior, labels, size), memory.prior[:size])
        settings = resume._settings
    dtype = jnp.result_type(memory.weights)
    if block is not None:
        length = jnp.asarray(block).astype(jnp.int32)  # Another length starts a new block.
        memory = memory._replace(block=length, position=memory.position * (length == memory.block))
    if quantile is not None:
        memory = memory._replace(quantile=jnp.asarray(quantile).astype(dtype))

    check_range(table, labels, chosen, dtype)
    rows, memory = _rounds.play(learner, chosen, settings.linearize, memory, table)
    _warn_unless_finite(rows, table)
    labels, rows = labels.fit(rows._replace(predictions=table.center + rows.predictions))
    settings = settings._replace(names=labels.names, has_default_learner=learner is DEFAULT_LEARNER)
    return Mixture(rows, memory, settings, labels, learner, chosen)
