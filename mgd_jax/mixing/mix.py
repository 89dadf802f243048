"""Mixes forecasts online, in one call."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from mgd_jax._compiling._runtime import default_checks
from mgd_jax._core import _checks, _tree
from mgd_jax._core._types import Values
from mgd_jax._tables import _dates
from mgd_jax._tables._labels import Labels
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _options, _rounds, _suspicions
from mgd_jax.mixing._memory import MixtureState
from mgd_jax.mixing._options import DEFAULT_LEARNER, require_same
from mgd_jax.mixing._predictors import corrects
from mgd_jax.mixing._table import Table, check_range, read
from mgd_jax.mixing.mixture import Mixture, Settings
from mgd_jax.predictors._losses import ForecastLoss, as_loss


def _look_at_rows(
    table: Table, labels: Labels, memory: MixtureState, resume: Mixture | None
) -> None:
    """Warns of rows that would be predicted from targets that were not known, or from none."""
    if _checks.is_traced((table, memory)):
        return
    has_target = ~np.isnan(table.targets)
    if resume is None and len(has_target) > 2 and not has_target.any():
        _suspicions.of_no_targets(len(has_target))
    if labels.dates is None:
        return
    rounds = np.arange(len(has_target))
    starts = rounds - (int(memory.position) + rounds) % int(memory.block)
    _suspicions.of_order(labels.dates.moments, has_target, starts - memory.delay)
    if resume is not None and (old := resume._labels.dates or _dates.read(resume._labels.index)):
        _suspicions.of_overlap(labels.dates.moments, old.moments[~np.isnan(resume._rows.losses)])


@default_checks()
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
    delay: int | None = None,
    correct: bool | None = None,
    prior: Values | None = None,
    resume: Mixture | None = None,
) -> Mixture:
    """Predicts each target by a weighted mean of its forecasts, learned from the rows before it.

    On arrays it works under `jit`, `vmap` and `grad`. For many series or horizons, see `mix_panel`.

    Args:
        forecasts: A row for each round and a column for each forecaster, as an array, a frame
            or a list of dicts. A forecaster sleeps through a round in which it has NaN. A frame's
            one column of dates counts as its index.
        targets: What came true, matched by date if both have dates. Nothing is learned from a NaN.
            One number goes with one row.
        meta: A full-information meta-learner. The default is `meta.fixed_share()`.
        loss: "square" (the default), "absolute", "percentage", "pinball", "log" for probabilities,
            or a function `loss(prediction, target)` on scalars, written in JAX.
        quantile: The quantile of the pinball loss, between 0 and 1.
        linearize: By default the learner sees each forecast times the slope of the loss at the
            prediction, and so competes with every blend. With False it sees each forecast's own
            loss, and competes with each forecaster alone.
        awake: A confidence in each forecast, from 0 (asleep) to 1. `resume` does not keep it.
        block: This many rows, by default 1, are predicted before any of their targets is seen.
        delay: The target of row t is first used for row t + delay + 1. Forecasts for h steps ahead
            need h − 1. The default is 0.
        correct: Whether to remove an error that the forecasters share, too. A prediction is then
            ⟨weights, forecasts⟩ + bias, and a weight may be negative. The default is False.
        prior: The first weights. The default is even.
        resume: An earlier mixture to go on from, whose settings replace the defaults above. The
            result holds only the new rows. Named columns are matched by name: a missing one
            sleeps, and a new one joins as a forecaster who has slept so far.

    Examples:
        >>> forecasts = [[1, 2, 4], [2, 3, 1], [3, 1, 2], [2, 4, 3]]
        >>> print(mgd_jax.mix(forecasts, [3, 2.5, 1, 3.5], meta.hedge(0.5)).weights[1])
        [0.0967 0.1884 0.7148]

    Devaine, Gaillard, Goude and Stoltz (2013), Forecasting electricity consumption by aggregating
    specialized experts.
    """
    _options.check(meta, block, delay, correct)
    if resume is None:
        learner = DEFAULT_LEARNER if meta is None else meta
        chosen = as_loss("square" if loss is None else loss, quantile)
        table, labels = read(forecasts, targets, awake, chosen)
        first = _options.prior(prior, labels, table.awake.shape[1]).astype(_tree.float_dtype(table))
        memory = _rounds.begin(learner, int(delay or 0), bool(correct), first)
        settings = Settings(chosen.name, linearize is None or bool(linearize), meta is None, None)
    else:
        if not isinstance(resume, Mixture):
            raise TypeError(f"resume is a {type(resume).__name__}. Pass what mix returned.")
        settings, memory = resume._settings, resume._memory
        require_same("loss", "own" if callable(loss) else loss, settings.loss_name)
        require_same("linearize", linearize, settings.linearize)
        require_same(
            "quantile", quantile, memory.quantile if settings.loss_name == "pinball" else np.nan
        )
        learner, chosen = _options.functions(meta, loss, resume._learner, resume._loss)
        if learner is not resume._learner and resume._rows.weights.ndim == 2:
            _options.check_kind(learner, resume._rows.weights.shape[1], memory.state)
        table, labels, memory = resume._read(forecasts, targets, awake, learner)
        require_same("delay", delay, memory.delay)
        require_same("correct", correct, corrects(memory.state))
        if prior is not None:
            size = table.awake.shape[1]
            require_same("prior", _options.prior(prior, labels, size), memory.prior[:size])
    dtype = jnp.result_type(memory.prior)
    if block is not None:
        length = jnp.asarray(block).astype(jnp.int32)  # Another length starts a new block.
        memory = memory._replace(block=length, position=memory.position * (length == memory.block))
    if quantile is not None:
        memory = memory._replace(quantile=jnp.asarray(quantile).astype(dtype))

    check_range(table, labels, chosen, dtype)
    _look_at_rows(table, labels, memory, resume)
    rows, memory = _rounds.play(learner, chosen, settings.linearize, memory, table)
    if not _checks.is_traced((rows, table)):
        _suspicions.of_losses(rows.losses, table.awake.any(axis=1) & ~np.isnan(table.targets))
    labels, rows = labels.fit(rows._replace(predictions=table.center + rows.predictions))
    settings = settings._replace(names=labels.names, has_default_learner=learner is DEFAULT_LEARNER)
    return Mixture(rows, memory, settings, labels, learner, chosen)
