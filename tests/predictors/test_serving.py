"""Pure predictors whose targets come late."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close
from raw_streams import learn, numbers
from scipy import special

import mgd_jax
from mgd_jax import linear, meta
from mgd_jax.predictors import Predictor, aggregate, delayed, kalman, observe, serve

ROWS, TARGETS = numbers(400)
COLUMNS = Predictor(lambda width: (), lambda state, row: row, lambda row, y, state: (row, state))
LAST = Predictor(lambda width: 0.0, lambda last, row: last, lambda row, y, last: (last, y))


def run(predictor, rows=ROWS, targets=TARGETS):
    return learn(predictor, predictor.init(rows.shape[1]), rows, targets)


def test_the_master_scores_what_was_served(float64):
    """The last expert repeats the last target that it has learned."""
    delay, totals, block, root, served, expected = 7, np.zeros(5), [], 0.0, [], []
    for t, row in enumerate(ROWS):
        served.append(np.append(row, TARGETS[t - delay - 1] if t > delay else 0))
        weights = special.softmax(-0.1 * totals)
        expected.append(weights @ served[t])
        if (due := t - delay) >= 0:
            error = (said := weights @ served[due]) - TARGETS[due]
            losses = 2 * error * (served[due] - said)
            root += 8 / (due + 8) * (min(2**0.5 * abs(error), 64 * root or np.inf) - root)
            worst = 2 * np.max((served[due] - TARGETS[due]) ** 2)
            block.append(losses / max(root**2, np.abs(losses).max() / 64, worst / 64**2))
            if len(block) >= min(due, delay) / 3:
                totals, block = totals + sum(block), []
    blend = aggregate([COLUMNS, LAST], meta.hedge(0.1))
    assert_close(run(delayed(blend, delay))[1], expected, 1e-9)


def test_a_filter_of_the_users_choice_learns_a_late_row_as_any_other():
    family = kalman([1.0, 1.0], [0.0, 0.1])
    late = run(delayed(family, 10))[0]
    assert_close(late.model, run(family, ROWS[:-10], TARGETS[:-10])[0], 1e-4)


def test_no_delay_is_the_predictor_itself_and_many_streams_are_one_call():
    learner, both = linear.learner(), np.stack([TARGETS, -TARGETS])
    states, said = jax.jit(jax.vmap(lambda y: run(delayed(learner, 0), ROWS, y)))(both)
    state, expected = run(learner)
    assert_close(said, [expected, -expected], 1e-3)
    assert_close(mgd_jax.weights(states)[1], mgd_jax.weights(state), 1e-3)


def test_served_rows_wait_in_a_stack_and_are_observed_in_any_order():
    learner = linear.learner("log", classes=[3, 7])
    kinds, order = np.where(TARGETS > 5, 7, 3), np.random.default_rng(0).permutation(100)

    def day(state, batch):
        said, served = jax.vmap(lambda row: serve(learner, state, row))(batch[0])
        late = jax.tree.map(lambda x: x[order], (served, batch[1]))
        return jax.lax.scan(lambda s, one: (observe(learner, *one, s), None), state, late)[0], said

    said = jax.lax.scan(day, learner.init(4), (ROWS.reshape(4, 100, 4), kinds.reshape(4, 100)))[1]
    assert_close(said[0], np.zeros(100), 0)
    assert np.mean((said[1:].ravel() > 0) == (kinds[100:] == 7)) > 0.9


@pytest.mark.parametrize("delay", [0, 30, 1000])
def test_the_default_master_keeps_its_bound_under_delay(delay):
    """BOA's regret grows as √(T·ln K), and a delay d multiplies that by √(d + 1).

    Where the targets swing, whoever follows the known ones is wrong most of the time, and has a
    regret near T/4. The longest swing starts with many rows in which one expert is exact.
    """
    length, forecasts = 100_000, np.tile([0.0, 0.2, 0.5, 0.9], (100_000, 1))
    periods = 3 * (delay + 1) // 2, 2 * (delay + 1), 3 * (delay + 100)
    streams = [np.arange(length) // period % 2 for period in periods]
    late = delayed(aggregate([COLUMNS]), delay)
    for targets in (*streams, np.random.default_rng(delay).random(length) < 0.9):
        losses = (np.array(run(late, forecasts, 1.0 * targets)[1]) - targets) ** 2
        best = ((forecasts - targets[:, None]) ** 2).sum(axis=0).min()
        assert losses.sum() - best <= np.sqrt((delay + 1) * length * np.log(4))


def test_errors():
    learner, own = kalman(), aggregate([LAST])
    state = learner.init(4)
    served = serve(own, own.init(4), ROWS[0])
    with pytest.raises(ValueError, match="same predictor"):
        observe(learner, served[1], 1.0, state)
    row, said = serve(learner, state, ROWS[0])[1]
    with pytest.raises(ValueError, match="for 4 columns"):
        observe(learner, (row[:1], said), 1.0, state)
    with pytest.raises(TypeError, match="second of the two results"):
        observe(learner, jnp.zeros(4), 1.0, state)
    with pytest.raises(ValueError, match="delay"):
        delayed(learner, -1)
    with pytest.raises(TypeError, match=r"aggregate\(\[predictor\]\)"):
        delayed(LAST, 3)
