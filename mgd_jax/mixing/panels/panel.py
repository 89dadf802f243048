"""What `mix_panel` returns."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from mgd_jax._compiling._runtime import default_checks
from mgd_jax._core import _plain
from mgd_jax._core._tree import take
from mgd_jax._core._types import Labelled, Values
from mgd_jax._tables._labels import Labels
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _options
from mgd_jax.mixing._predictors import Method
from mgd_jax.mixing.panels import _mixing, _reading
from mgd_jax.mixing.panels._mixing import PanelState, Scores
from mgd_jax.mixing.panels._summary import summary
from mgd_jax.predictors._losses import ForecastLoss, Loss


class Panel:
    """The rows of one call of `mix_panel`, and all that is needed to go on after them.

    Each attribute has a row for each of the frame's, in its order and its library. It prints its
    losses by horizon. It pickles without functions, so `resume` then needs your `meta` or your own
    loss again.

    Attributes:
        predictions: Each is made from the targets up to its cutoff. It is NaN if no model had a
            forecast.
        weights: The weights in each prediction, which sum to 1 and are 0 for a missing model.
        bias: What has been added to the weighted sum of the forecasts, by `correct=True` or to keep
            quantiles in order.
        losses: Each prediction's loss, or NaN if it or the target is missing.
    """

    def __init__(
        self,
        scores: dict[str, Scores],
        state: PanelState,
        labels: Labels,
        keys: Any,
        learner: MetaLearner | None = None,
        loss: Loss | None = None,
    ) -> None:
        self._scores, self._state, self._keys = scores, state, keys
        self._labels = labels._replace(names=state.models)
        self._learner = _options.DEFAULT_LEARNER if state.has_default_learner else learner
        self._loss = loss if state.loss_name == "own" else Loss(state.loss_name)

    def __getstate__(self) -> dict[str, Any]:
        return _plain.dump(
            scores=self._scores, state=self._state, labels=self._labels, keys=self._keys
        )

    def __setstate__(self, data: dict[str, Any]) -> None:
        Panel.__init__(self, **_plain.load(data))

    @property
    def predictions(self) -> Labelled:
        return self._labels.on_rows(self._scores[""].predictions, "prediction")

    @property
    def weights(self) -> Labelled:
        return self._labels.on_table(self._scores[""].weights)

    @property
    def bias(self) -> Labelled:
        return self._labels.on_rows(self._scores[""].bias, "bias")

    @property
    def losses(self) -> Labelled:
        return self._labels.on_rows(self._scores[""].losses[:, 0], "loss")

    def to_frame(self, name: str = "mix") -> Labelled:
        """The keys and the target, and the mix as a model of this `name`, with its intervals."""
        keys = nw.from_native(self._keys, eager_only=True)
        if name in keys.columns:
            raise ValueError(f"name is {name!r}, which a key or the target has. Pass another.")
        columns = {
            name + suffix: nw.new_series("", scores.predictions, backend=keys.implementation)
            for suffix, scores in self._scores.items()
        }
        with_nulls = (nw.when(~nw.col(key).is_nan()).then(nw.col(key)) for key in columns)
        return keys.with_columns(**columns).with_columns(*with_nulls).to_native()

    @default_checks()
    def predict(
        self,
        frame: Values,
        *,
        awake: Values | None = None,
        as_frame: bool = False,
        meta: MetaLearner | None = None,
        loss: ForecastLoss | None = None,
    ) -> Labelled:
        """Mixes forecasts whose targets are still to come. The panel stays as it is.

        If the panel had cutoffs and this frame has none, each series' rows are one forecast, whose
        first time is one step ahead. That is what statsforecast's `forecast` returns.

        Args:
            frame: As for `mix_panel`. Any targets in it are ignored.
            awake: As for `mix_panel`.
            as_frame: Whether to return what `to_frame` does, which has the intervals too, and not
                only the predictions.
            meta: Your own again, like `loss`, if a pickle has dropped it.
        """
        learner, chosen = self._functions(meta, loss)
        state = self._state._replace(ids=dict(self._state.ids))
        given = _reading.read(frame, state.columns, state.ids, is_first=False)
        given = given._replace(targets=np.full_like(given.targets, np.nan))
        method = Method(learner, chosen, state.linearize)
        scores, state = _mixing.advance(method, state, given, awake, progress=False)
        panel = Panel(scores, state, given.labels, given.keys)
        return panel.to_frame() if as_frame else panel.predictions

    def _functions(
        self, meta: MetaLearner | None, loss: ForecastLoss | None
    ) -> tuple[MetaLearner, Loss]:
        """The learner and the loss to go on with."""
        _options.require_same("loss", "own" if callable(loss) else loss, self._state.loss_name)
        learner, chosen = _options.functions(meta, loss, self._learner, self._loss)
        if learner is not self._learner:
            _options.check_kind(
                learner, len(self._state.models), take(self._state.points.states, 0)
            )
        return learner, chosen

    def __repr__(self) -> str:
        return summary(self._scores, self._state.loss_name)
