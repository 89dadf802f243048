"""What `mix_panel` learns, and when."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, compiles
from panels import KEYS, MODELS, long_frame, ragged, with_intervals, with_levels

from mgd_jax import meta, mix, mix_panel, plot
from mgd_jax.mixing.panels import _batches

FRAME = long_frame()
CASES = {
    "plain": (FRAME, {}),
    "ragged": (ragged(FRAME), {}),
    "corrected": (ragged(FRAME), {"correct": True}),
    "late": (ragged(FRAME), {"delay": 2, "block": 3}),
    "levels": (ragged(with_levels(FRAME)), {"quantile_col": "level"}),
    "intervals": (ragged(with_intervals(FRAME)), {"correct": True}),
}


def mixed(panel):
    return panel.to_frame().filter(like="mix")


def same(actual, expected):
    pd.testing.assert_frame_equal(actual.sort_index(), expected.sort_index(), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"correct": True},
        {"block": 3, "prior": [1, 2, 3], "meta": meta.boa(), "loss": "absolute"},
        {"loss": lambda f, y: jnp.abs(f - y) ** 3, "linearize": False},
    ],
    ids=["plain", "corrected", "options", "own loss"],
)
def test_each_series_and_horizon_is_a_mix_with_its_delay(options):
    panel = mix_panel(FRAME.sample(frac=1, random_state=0), **options)
    for (_, horizon), rows in FRAME.groupby(["unique_id", FRAME["ds"] - FRAME["cutoff"]]):
        alone = mix(rows[MODELS], rows["y"], delay=horizon - 1, **options)
        for name in ("predictions", "weights", "bias", "losses"):
            found = getattr(panel, name).loc[rows.index].to_numpy()
            assert_close(found, getattr(alone, name).to_numpy(), 1e-4, 1e-4)


def test_a_row_learns_exactly_the_targets_up_to_its_cutoff():
    frame = ragged(FRAME).dropna(subset=MODELS)
    found = mix_panel(frame, meta=meta.hedge(0.02), linearize=False).weights
    frame["h"] = frame["ds"] - frame["cutoff"]
    for label, row in frame.iterrows():
        known = frame.query(
            f"unique_id == {row.unique_id!r} and h == {row.h} and ds <= {row.cutoff}"
        )
        weights = np.exp(-0.02 * (known[MODELS].sub(known["y"], axis=0) ** 2).sum())
        assert_close(found.loc[label].to_numpy(), weights / weights.sum())


@pytest.mark.parametrize("case", CASES)
def test_no_prediction_reads_a_target_after_its_cutoff(case):
    (frame, options), generator = CASES[case], np.random.default_rng(0)
    before = mixed(mix_panel(frame, **options))
    for date in generator.integers(1, 13, 4):
        noise = generator.normal(0, 30, 30)[frame["ds"]] * (frame["ds"] > date)
        changed, is_issued = frame.assign(y=frame["y"] + noise), frame["cutoff"] <= date
        after = mixed(mix_panel(changed, **options))
        pd.testing.assert_frame_equal(after[is_issued], before[is_issued], check_exact=True)
        assert not after.equals(before)

        # The first part holds targets from after the cutoffs at which the second begins.
        is_early = frame["cutoff"] < date
        rest = mix_panel(changed[~is_early], resume=mix_panel(changed[is_early], **options))
        same(mixed(rest)[is_issued[~is_early]], before[is_issued & ~is_early])


@pytest.mark.parametrize("case", CASES)
def test_chunks_and_pickles_equal_one_call(case):
    (frame, options), panel, parts = CASES[case], None, []
    for _, rows in frame.groupby(np.searchsorted([0, 1, 7, 8, 15], frame["cutoff"])):
        panel = pickle.loads(pickle.dumps(mix_panel(rows, resume=panel, **options)))
        parts.append(mixed(panel))
    same(pd.concat(parts), mixed(mix_panel(frame, **options)))


@pytest.mark.parametrize("case", ["plain", "ragged", "late", "intervals"])
def test_targets_may_come_after_their_forecasts(case):
    (frame, options), panel, parts = CASES[case], None, []
    actuals = frame[["unique_id", "ds", "y"]].drop_duplicates()
    for cutoff, rows in frame.groupby("cutoff"):
        if panel is not None:
            panel = mix_panel(actuals[actuals["ds"] <= cutoff], resume=panel)
            said = panel.predict(rows.drop(columns="y"), as_frame=True).filter(like="mix")
        panel = mix_panel(rows.assign(y=np.nan), resume=panel, **options)
        parts.append(mixed(panel))
    same(said, parts[-1])
    same(pd.concat(parts), mixed(mix_panel(frame, **options)))


def test_predict_takes_a_forecast_without_a_cutoff():
    is_last = FRAME["cutoff"] == FRAME.groupby("unique_id")["cutoff"].transform("max")
    panel = mix_panel(FRAME[~is_last])
    said = panel.predict(FRAME[is_last].drop(columns=["cutoff", "y"]))
    assert_close(said.to_numpy(), mix_panel(FRAME).predictions[is_last])
    stranger = FRAME[:2].assign(unique_id="new")
    assert_close(panel.predict(stranger).to_numpy(), stranger[MODELS].mean(axis=1))


def test_a_waiting_row_may_come_again_with_other_forecasts():
    rows, learner = FRAME.query("cutoff == 9").drop(columns="y"), meta.ml_poly()
    before = mix_panel(FRAME.query("cutoff < 9"), meta=learner)
    after = pickle.loads(pickle.dumps(mix_panel(rows.assign(good=np.nan), resume=before)))
    assert_close(after.predict(rows, meta=learner).to_numpy(), before.predict(rows))


def test_chunks_may_be_cut_by_time():
    first = mix_panel(FRAME.query("ds < 9"))
    same(
        mixed(mix_panel(FRAME.query("ds == 9"), resume=first)),
        mixed(mix_panel(FRAME))[FRAME["ds"] == 9],
    )


def test_models_and_series_come_and_go():
    is_early = FRAME["cutoff"] < 8
    frame = FRAME.assign(good=FRAME["good"].mask(is_early), high=FRAME["high"].where(is_early))
    frame = frame[~is_early | (frame["unique_id"] != "s1")]
    first = mix_panel(frame[frame["cutoff"] < 8].drop(columns="good"), meta=meta.hedge(0.05))
    rest = mix_panel(frame[frame["cutoff"] >= 8].drop(columns="high"), resume=first)
    whole = mix_panel(frame, meta=meta.hedge(0.05))
    same(rest.weights[MODELS], whole.weights[frame["cutoff"] >= 8])


def test_without_ids_and_cutoffs_it_is_one_mix():
    rows = FRAME.query("unique_id == 's0' and ds == cutoff + 1")
    found = mix_panel(rows.drop(columns=["unique_id", "cutoff"])[::-1]).predictions[::-1]
    assert_close(found.to_numpy(), mix(rows[MODELS], rows["y"]).predictions)


def test_quantiles_are_mixed_level_by_level_and_then_sorted():
    frame = with_levels(FRAME)
    found = frame.assign(mix=mix_panel(frame, quantile_col="level").predictions)
    for level, rows in frame.groupby("level"):
        alone = mix_panel(rows, MODELS, loss="pinball", quantile=level)
        found.loc[rows.index, "alone"] = alone.predictions
    wide = found.pivot(index=KEYS, columns="level")
    assert (np.diff(wide["alone"]) < 0).any()
    assert_close(wide["mix"].to_numpy(), np.sort(wide["alone"]), 1e-4)


def test_intervals_are_no_forecasters_and_do_not_cross():
    frame = with_intervals(FRAME)
    panel = mix_panel(frame)
    same(panel.weights, mix_panel(FRAME).weights)
    ends = mixed(panel).drop(columns="mix")
    assert list(ends) == ["mix-lo-90", "mix-lo-80", "mix-hi-80", "mix-hi-90"]
    tall = [
        frame[[*KEYS, "y"]].assign(q=level, **{m: frame[m + name[3:]] for m in MODELS})
        for name, level in zip(ends, (0.05, 0.1, 0.9, 0.95), strict=True)
    ]
    expected = mix_panel(pd.concat(tall), quantile_col="q").predictions.to_numpy()
    assert_close(ends.to_numpy(), expected.reshape(4, -1).T, 1e-4)
    assert (np.diff(ends) >= 0).all()


def test_batches_change_nothing_and_share_a_compile(monkeypatch, capsys):
    expected = mix_panel(FRAME).weights
    monkeypatch.setattr(_batches, "_MOST_LANES", 2)
    with compiles() as seen:
        same(mix_panel(FRAME, progress=True).weights, expected)
    assert len(seen) <= 1
    assert "100%" in capsys.readouterr().err


def test_it_prints_its_losses_by_horizon():
    panel = mix_panel(FRAME)
    lines, rows = str(panel).splitlines(), FRAME[FRAME["ds"] == FRAME["cutoff"] + 2]
    assert lines[0] == "A panel of 3 models over 3 series and 153 rows"
    assert [line.split()[0] for line in lines[2:]] == ["horizon", "1", "2", "3", "all"]
    offers = panel.predictions[rows.index], rows[MODELS].mean(axis=1), rows[MODELS].median(axis=1)
    losses = [(offer - rows["y"]) ** 2 for offer in offers]
    ours, even = (loss.groupby(rows["unique_id"]).sum() for loss in losses[:2])
    expected = [2, 51, *map(np.mean, losses), np.exp(np.log(ours / even).mean())]
    assert_close(np.array(lines[4].split(), float), expected, 1e-3)


def test_one_series_is_drawn():
    panel, rows = mix_panel(with_intervals(FRAME)), FRAME.query("unique_id == 's1'")[1::3]
    ax = plot.series(panel, "s1", horizon=2)
    assert ax.get_title() == "s1, 2 steps ahead"
    expected = rows["y"], rows[MODELS].mean(axis=1), panel.predictions[rows.index]
    assert_close(np.array([line.get_ydata() for line in ax.lines]), np.array(expected))
    assert [band.get_label() for band in ax.collections] == ["90%", "80%"]
    assert len(plot.series(mix_panel(with_levels(FRAME), quantile_col="level")).collections) == 2
    with pytest.raises(ValueError, match=r"no forecasts for 's9'. Name one of \['s0'"):
        plot.series(panel, "s9")
    with pytest.raises(ValueError, match=r"horizon is 7. Pass one of \[1, 2, 3\]"):
        plot.series(panel, horizon=7)
