"""What `mix` returns."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from mgd_jax._compiling._runtime import default_checks
from mgd_jax._core import _checks, _plain
from mgd_jax._core._types import Labelled, Values
from mgd_jax._tables._labels import NAMELESS, Labels, comparable
from mgd_jax._tables._reading import is_records
from mgd_jax.meta import MetaLearner
from mgd_jax.mixing import _rounds
from mgd_jax.mixing._memory import MixtureState, join, newcomers
from mgd_jax.mixing._options import DEFAULT_LEARNER
from mgd_jax.mixing._report import count_of, has_values, loss_table
from mgd_jax.mixing._rounds import Rows
from mgd_jax.mixing._table import Table, read
from mgd_jax.predictors._losses import Loss


@_plain.saved
class Settings(NamedTuple):
    """The part of a mixture that is neither an array nor a function."""

    loss_name: str
    linearize: bool
    has_default_learner: bool
    names: tuple[Hashable, ...] | None


@jax.tree_util.register_pytree_with_keys_class
class Mixture:
    """The rows of one call of `mix`, and all that is needed to go on after them.

    Each attribute has a row a round, in the kind of array or frame that came in. It is a pytree
    and it pickles. Neither keeps a function, so `resume` then needs your `meta` or your own loss
    again, and a pytree does not keep the index.

    Attributes:
        predictions: Each is made from earlier rounds only. It is NaN if nobody had a forecast.
        weights: The weights in each prediction, which sum to 1 and are 0 for a sleeper.
        bias: What `correct=True` has added to the weighted sum of the forecasts, and otherwise 0.
        losses: Each prediction's loss, or NaN if it or the target is missing.
        forecaster_losses: The same for each forecast.
    """

    def __init__(
        self,
        rows: Rows,
        memory: MixtureState,
        settings: Settings,
        labels: Labels | None = None,
        learner: MetaLearner | None = None,
        loss: Loss | None = None,
    ) -> None:
        self._rows, self._memory, self._settings = rows, memory, settings
        self._labels = labels or Labels(names=settings.names)
        self._learner = DEFAULT_LEARNER if settings.has_default_learner else learner
        self._loss = loss if settings.loss_name == "own" else Loss(settings.loss_name)

    def tree_flatten_with_keys(self) -> tuple[object, Settings]:
        key = jax.tree_util.GetAttrKey
        return ((key("_rows"), self._rows), (key("_memory"), self._memory)), self._settings

    @classmethod
    def tree_unflatten(cls, settings: Settings, children: tuple[Rows, MixtureState]) -> "Mixture":
        rows, memory = children
        return cls(rows, memory, settings)

    def __getstate__(self) -> dict[str, Any]:
        return _plain.dump(
            rows=self._rows, memory=self._memory, settings=self._settings, labels=self._labels
        )

    def __setstate__(self, data: dict[str, Any]) -> None:
        Mixture.__init__(self, **_plain.load(data))

    @property
    def predictions(self) -> Labelled:
        return self._labels.on_rows(self._rows.predictions, "prediction")

    @property
    def weights(self) -> Labelled:
        return self._labels.on_table(self._rows.weights)

    @property
    def bias(self) -> Labelled:
        bias = self._rows.bias
        return self._labels.on_rows(0 * self._rows.predictions if bias is None else bias, "bias")

    @property
    def losses(self) -> Labelled:
        return self._labels.on_rows(self._rows.losses, "loss")

    @property
    def forecaster_losses(self) -> Labelled:
        return self._labels.on_table(self._rows.forecaster_losses)

    @default_checks()
    def predict(self, new_forecasts: Values, *, awake: Values | None = None) -> Labelled:
        """Mixes a row into a number, or each row of a table, with the weights for the next round.

        With a delay, the rows are the next rounds in turn, and each gets the weights that are due
        for it. Nothing is learned. Columns are matched, and may be missing or new, as for `resume`.

        Examples:
            >>> mixture = mgd_jax.mix([[1.0, 3.0]], [1.0], meta.hedge(0.25))
            >>> print(mixture.predict([0.0, 10.0]).round(3))
            2.689
        """
        table, labels, memory = self._read(new_forecasts, None, awake, self._learner)
        mixed: Any = _rounds.predict(memory, table)
        mixed = table.center + (mixed if _checks.is_traced(mixed) else np.asarray(mixed))
        labels, mixed = labels.fit(mixed)
        is_row = not is_records(new_forecasts) and np.ndim(new_forecasts) < 2
        return mixed[0] if is_row else labels.on_rows(mixed, "prediction")

    def _read(
        self,
        forecasts: Values,
        targets: Values | None,
        awake: Values | None,
        learner: MetaLearner | None,
    ) -> tuple[Table, Labels, MixtureState]:
        """New rows in this mixture's columns, and its memory with any new ones added at the end."""
        if self._rows.weights.ndim != 2:
            raise ValueError(
                f"The mixture has weights of shape {self._rows.weights.shape}, so it holds many "
                "series. Go on with it under jax.vmap, as it was made."
            )
        size, known = self._rows.weights.shape[1], self._settings.names
        known = known and comparable(known)
        table, labels = read(forecasts, targets, awake, Loss(self._settings.loss_name), known)
        if size == 1 == table.awake.shape[1] and (NAMELESS,) in (known, labels.names):
            labels = labels._replace(names=known)
        if known is None or labels.names is None:
            if table.awake.shape[1] != size:
                raise ValueError(
                    f"forecasts has {table.awake.shape[1]} columns, but the mixture has {size}. "
                    "Pass NaN for a missing forecaster. Only a frame's columns can join by name."
                )
            return table, labels._replace(names=known or labels.names), self._memory
        new = newcomers(labels.names, known, learner)
        memory = join(learner, len(new), self._memory) if new and learner else self._memory
        names = known + new
        return table.with_columns(labels.names, names), labels._replace(names=names), memory

    def __repr__(self) -> str:
        shape = np.shape(self._rows.weights)
        if not has_values(self._rows.weights, ndim=2):
            return f"Mixture(weights of shape {shape})"
        rows = jax.tree.map(lambda part: np.asarray(part, float), self._rows)
        scored = ~np.isnan(rows.losses)
        title = (
            f"A mixture of {count_of(shape[1], 'forecaster')} over {count_of(shape[0], 'round')}"
        )
        if not scored.all():
            title += f", {scored.sum():,} of them with a loss"
        if not scored.any():
            return title
        alone = rows.filled_losses[scored].mean(axis=0)
        absent = np.isnan(alone) | np.isnan(rows.forecaster_losses).all(axis=0)
        best = int(np.argmin(np.where(absent, np.inf, alone)))
        lines = {
            "mixture": rows.losses,
            "even weights": rows.even_losses,
            "median": rows.median_losses,
            f"best forecaster ({self._labels.name_of(best)})": rows.filled_losses[:, best],
        }
        means = {
            name: losses[scored].mean() for name, losses in lines.items() if losses is not None
        }
        return loss_table(title, self._settings.loss_name, means)
