"""Mixes the forecasts in a long frame, for many series and horizons at once."""

from collections.abc import Hashable, Iterable

import jax.numpy as jnp
import numpy as np

from mgd_jax._compiling._runtime import default_checks
from mgd_jax._core._types import Values
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _options, _rounds, _suspicions
from mgd_jax.mixing._options import DEFAULT_LEARNER, require_same
from mgd_jax.mixing._predictors import Method, corrects
from mgd_jax.mixing.panels import _ledger, _mixing, _reading
from mgd_jax.mixing.panels._mixing import PanelState
from mgd_jax.mixing.panels._reading import Columns, LongFrame
from mgd_jax.mixing.panels.panel import Panel
from mgd_jax.predictors._losses import ForecastLoss, Loss, as_loss


def _first_loss(loss: ForecastLoss | None, quantile: float | None, columns: Columns) -> Loss:
    if columns.quantile_col is None:
        return as_loss("square" if loss is None else loss, quantile)
    if loss not in (None, "pinball") or quantile is not None:
        raise ValueError(
            "With quantile_col, each row has the pinball loss of its own quantile. Leave out loss "
            "and quantile."
        )
    return Loss("pinball")


def _inherited(columns: Columns, state: PanelState) -> Columns:
    """A name that is left at its default is the one that the panel was made with."""
    if (columns.quantile_col is None) < (state.columns.quantile_col is None):
        require_same("quantile_col", columns.quantile_col, None)
    names = zip(columns, state.columns, Columns(), strict=True)
    return Columns._make(kept if given == default else given for given, kept, default in names)


def _look_for_targets(given: LongFrame) -> None:
    if not len(given.times):
        raise ValueError("The frame has no rows. If it was read from a file, check the line ends.")
    issues = given.times if given.cutoffs is None else given.cutoffs
    if np.isnan(given.targets).all() and len(np.unique(issues)) > 2:
        _suspicions.of_no_targets(len(given.targets))


def _look_at_sequel(given: LongFrame, state: PanelState, known_series: int) -> None:
    names, target = given.labels.names or (), state.columns.target_col
    new = [name for name in names if name not in state.models]
    if new and target not in given.keys.columns and state.columns.models is None:
        _suspicions.warn(
            f"The frame has no column {target!r}, and {new} join as new models. If one is the "
            "target, name it in target_col. Otherwise list the models."
        )
    if not names and len(given.series) and given.series.min() >= known_series:
        _suspicions.warn("None of these targets is of a series that resume has. Check the ids.")
    if state.has_cutoffs and given.cutoffs is None and not np.isnan(given.forecasts).all():
        raise ValueError(
            f"resume had cutoffs, but these forecasts have no column {state.columns.cutoff_col!r}. "
            "Add it, or to mix them and keep nothing call resume.predict."
        )


@default_checks()
def mix_panel(
    frame: Values,
    models: Iterable[Hashable] | None = None,
    *,
    id_col: Hashable = "unique_id",
    time_col: Hashable = "ds",
    target_col: Hashable = "y",
    cutoff_col: Hashable = "cutoff",
    quantile_col: Hashable = None,
    resume: Panel | None = None,
    meta: MetaLearner | None = None,
    loss: ForecastLoss | None = None,
    quantile: float | None = None,
    linearize: bool | None = None,
    awake: Values | None = None,
    block: int | None = None,
    delay: int | None = None,
    correct: bool | None = None,
    prior: Values | None = None,
    progress: bool = False,
) -> Panel:
    """`mix` for each series and horizon, learned only from the targets known at each row's cutoff.

    Args:
        frame: A frame with a row for each series, time and cutoff, in any order,
            such as statsforecast's `cross_validation` returns. NaN is a missing forecast or target.
        models: The columns to mix. The default is all but the keys and a saved index. Columns such
            as "ETS-lo-80" and "ETS-hi-80" are the model's quantiles, and are mixed apart.
        id_col: Which series a row is of. Without this column there is one.
        time_col: The time that is forecast: dates, text such as "2024-01-31", or whole numbers.
        target_col: What came true then. If it is missing, another row of that time may have it.
        cutoff_col: The last time whose target was known when the forecast was made. Without this
            column, each row is one step ahead.
        quantile_col: Which quantile, between 0 and 1, a row's forecasts are of.
        resume: An earlier panel to go on from, whose settings replace the defaults. The frame then
            has later forecasts, targets that were still missing, or both.
        meta: As for `mix`, like `loss`, `quantile`, `linearize`, `awake`, `correct` and `prior`.
        block: So many rows of a series and horizon are issued with the weights of the first.
        delay: A target is known so many rows of its series and horizon later than its time says.
        progress: Whether to show a bar, which needs the `progress` extra.

    Examples:
        >>> import pandas as pd
        >>> keys = {"cutoff": [0, 0, 1, 1], "ds": [1, 2, 2, 3], "y": [5, 6, 6, 7]}
        >>> frame = pd.DataFrame({**keys, "exact": [5.1, 6.1, 6.1, 7.1], "high": [7, 8, 8, 9]})
        >>> print(mgd_jax.mix_panel(frame).weights["exact"].round(2).tolist())
        [0.5, 0.5, 0.65, 0.5]
    """
    _options.check(meta, block, delay, correct)
    names = None if models is None else (models,) if isinstance(models, str) else tuple(models)
    columns = Columns(id_col, time_col, target_col, cutoff_col, quantile_col, names)
    if resume is None:
        learner = DEFAULT_LEARNER if meta is None else meta
        chosen, ids = _first_loss(loss, quantile, columns), dict[str, int]()
        given = _reading.read(frame, columns, ids, is_first=True)
        _look_for_targets(given)
        names = given.labels.names or ()
        first = _options.prior(prior, given.labels, len(names)).astype(jnp.result_type(float))
        ledger = _ledger.begin(_rounds.begin(learner, 0, bool(correct), first), len(names))
        state = PanelState(
            columns=columns,
            loss_name=chosen.name,
            quantile=float(quantile or 0),
            linearize=linearize is None or bool(linearize),
            block=int(block or 1),
            delay=int(delay or 0),
            has_default_learner=meta is None,
            has_cutoffs=given.cutoffs is not None,
            clock=None,
            ids=ids,
            models=names,
            points=ledger,
            ends=ledger,
        )
    else:
        if not isinstance(resume, Panel):
            raise TypeError(f"resume is a {type(resume).__name__}. Pass what mix_panel returned.")
        state = resume._state
        kept, size = state.points.prior, len(state.models)
        require_same("quantile", quantile, state.quantile or None)
        require_same("linearize", linearize, state.linearize)
        require_same("block", block, state.block)
        require_same("delay", delay, state.delay)
        require_same("correct", correct, corrects(state.points.states))
        if prior is not None:
            require_same("prior", _options.prior(prior, resume._labels, size), kept[:size])
        learner, chosen = resume._functions(meta, loss)
        state = state._replace(
            columns=_inherited(columns, state),
            has_default_learner=learner is DEFAULT_LEARNER,
            ids=dict(state.ids),
        )
        given = _reading.read(frame, state.columns, state.ids, is_first=False)
        _look_at_sequel(given, state, len(resume._state.ids))
    method = Method(learner, chosen, state.linearize)
    scores, state = _mixing.advance(method, state, given, awake, progress)
    return Panel(scores, state, given.labels, given.keys, learner, chosen)
