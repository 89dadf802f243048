import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, normal
from matplotlib.dates import num2date

import mgd_jax
from mgd_jax import bounds, domains, experts, plot

LABELS = mgd_jax.labels(experts.regularizer_grid(domains.simplex()))
ROUNDS = np.arange(1, 2001)


def assert_readable(ax, count):
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert len(ax.get_legend().get_texts()) == count
    assert not legend.overlaps(ax.get_window_extent())
    assert all(ax.figure.bbox.contains(*corner) for corner in legend.corners())


def test_average_regret_draws_the_mean_and_a_band():
    _, given = plt.subplots()
    ax = plot.average_regret(np.outer([9.0, 11.0], ROUNDS), given, first_round=10, lw=3)
    assert ax is given
    assert ax.lines[0].get_xdata()[[0, -1]].tolist() == [10, 2000]
    assert_close(ax.lines[0].get_ydata(), 10)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_close((band.min(), band.max()), (8, 12))


def test_ten_experts_two_masters_and_a_bound_can_be_told_apart():
    names = [*LABELS, "mgd", "fmgd"]
    ax = plot.average_regret({name: (i + 1) * np.sqrt(ROUNDS) for i, name in enumerate(names)})
    plot.bound(bounds.hedge(ROUNDS, 10), ax)
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 13
    assert_close(ax.lines[-1].get_ydata()[-1], 2 * np.sqrt(np.log(10) / 2000))
    assert_readable(ax, 13)


def test_negative_regret_is_still_drawn():
    assert plot.average_regret(-np.sqrt(ROUNDS)).get_yscale() == "linear"


def test_weights_are_stacked():
    ax = plot.weights(np.full((3, 500, 10), 0.1), labels=LABELS)
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in ax.collections]
    assert_close(np.array(tops), np.arange(1, 11) / 10)
    assert len({tuple(area.get_facecolor()[0]) for area in ax.collections}) == 10
    assert_readable(ax, 10)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.weights(np.ones(10)), "not rounds × experts"),
        (lambda: plot.weights(np.ones((5, 2)), labels=["a"]), "labels has 1 names"),
        (lambda: plot.average_regret(np.ones((2, 2, 2))), "at most one leading axis"),
        (lambda: plot.bound(bounds.hedge(10, 2)), "for every round"),
    ],
)
def test_wrong_shapes_are_named(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


@pytest.fixture(scope="module")
def crowd():
    """65 forecasters on 2,000 days, of whom the later ones are worse."""
    days = pd.date_range("2020-01-01", periods=2000, tz="Europe/Paris")
    errors = normal(0, 2000, 65) * np.geomspace(1, 100, 65)
    frame = pd.DataFrame(errors, days, [f"model {column}" for column in range(65)])
    frame.iloc[:300, 1] = frame.iloc[5] = np.nan
    return mgd_jax.mix(frame, np.zeros(2000))


def test_a_mixtures_weights_are_drawn_on_dates_with_few_names(crowd):
    for history in (crowd, crowd.weights):
        ax = plot.weights(history)
        assert_readable(ax, 10)
        names = [text.get_text() for text in ax.get_legend().get_texts()]
        assert (names[0], names[-1]) == ("56 others", crowd.weights.sum().idxmax())
        assert [date.year for date in num2date(ax.get_xlim())] == [2020, 2025]
        assert_close(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), 1)


def test_cumulative_loss_is_each_forecasters_less_the_mixtures(crowd):
    ax = plot.cumulative_loss(crowd)
    assert_readable(ax, 11)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    behind = (crowd.forecaster_losses["model 1"] - crowd.losses).fillna(0).cumsum()
    assert_close(lines["model 1"], behind, 0, 1e-4)
    assert behind.max() < ax.get_ylim()[1] < 10 * behind.max()
    assert num2date(ax.get_xlim()[0]).year <= 2020
