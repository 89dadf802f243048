import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, normal

import mgd_jax
from mgd_jax import domains, experts, problems, simulate

BALL = domains.l2_ball()
PROBLEM = problems.synthetic_regression(0, BALL, 50, 3)
FEATURES, TARGETS = (np.asarray(array, float) for array in PROBLEM.data)


def test_losses_and_records_come_before_the_update():
    trace = simulate(optax.sgd(0.1), PROBLEM, record=lambda params, state: params)
    point, losses, points = np.zeros(3), [], []
    for row, target in zip(FEATURES, TARGETS, strict=True):
        points.append(point)
        losses.append((row @ point - target) ** 2)
        point = point - 0.2 * (row @ point - target) * row
    assert_close(
        (trace.losses, trace.records, trace.params), (np.array(losses), np.array(points), point)
    )


def test_nothing_of_size_rounds_by_dimension_is_kept():
    trace = simulate(experts.ogd(BALL), PROBLEM)
    assert trace.records is None
    assert max(leaf.size for leaf in jax.tree.leaves(trace)) == PROBLEM.rounds


def test_resuming_in_chunks_equals_one_run():
    master, trace, losses = mgd_jax.fmgd(experts.regularizer_grid(BALL), 0), None, []
    for rows in np.split(np.arange(50), [20, 40]):
        trace = simulate(
            master, problems.regression(FEATURES[rows], TARGETS[rows], BALL), resume=trace
        )
        losses.extend(trace.losses)
    whole = simulate(master, PROBLEM)
    assert_close((np.array(losses), trace.state), (whole.losses, whole.state))


def test_under_jit_and_vmap():
    def final_regret(seed, rate):
        problem = problems.synthetic_regression(seed, BALL, 50, 3)
        return mgd_jax.regret(simulate(experts.ogd(BALL, rate), problem), problem)[-1]

    batched = jax.jit(jax.vmap(final_regret))(jnp.arange(2), jnp.array([0.1, 0.3]))
    assert_close(batched, [final_regret(0, 0.1), final_regret(1, 0.3)], 1e-3)


def test_progress_is_shown_for_each_run(capsys):
    optimizer = optax.sgd(0.1)
    for _ in range(2):
        trace = simulate(optimizer, PROBLEM, progress=True)
        jax.effects_barrier()
        assert "50/50" in capsys.readouterr().err
    assert_close(trace.losses, simulate(optimizer, PROBLEM).losses)


def test_optimizers_that_need_the_loss_get_it():
    losses = simulate(optax.polyak_sgd(0.1), PROBLEM).losses
    assert np.isfinite(losses).all()


def test_a_loss_that_is_not_finite_is_reported():
    problem = dataclasses.replace(PROBLEM, data=(FEATURES, PROBLEM.data[1].at[17].set(jnp.nan)))
    with pytest.warns(RuntimeWarning, match="round 17 "):
        trace = simulate(experts.ogd(BALL), problem)
    assert np.isfinite(trace.losses[:17]).all()


def test_regret_is_against_one_point_and_dynamic_regret_against_many():
    trace = simulate(optax.sgd(0.1), dataclasses.replace(PROBLEM, domain=domains.l2_ball(9.0)))
    best = np.linalg.lstsq(FEATURES, TARGETS)[0]
    expected = np.cumsum(trace.losses - (FEATURES @ best - TARGETS) ** 2)
    wide = dataclasses.replace(PROBLEM, domain=domains.l2_ball(9.0))
    assert_close(mgd_jax.regret(trace, wide), expected, 1e-3)
    path = normal(0, 50, 3)
    expected = np.cumsum(trace.losses - (np.vecdot(FEATURES, path) - TARGETS) ** 2)
    assert_close(mgd_jax.dynamic_regret(trace, wide, path), expected, 1e-4)


def test_each_chunk_has_its_own_comparator_and_the_whole_has_one():
    """The way that docs/sweeps.md shows."""
    chunks = [problems.regression([[1.0]] * 3, [y] * 3, BALL) for y in (1.0, -1.0)]
    first = simulate(optax.sgd(0.5), chunks[0])
    second = simulate(optax.sgd(0.5), chunks[1], resume=first)
    assert_close(mgd_jax.regret(first, chunks[0])[-1] + mgd_jax.regret(second, chunks[1])[-1], 5)
    joined = second._replace(losses=jnp.concatenate([first.losses, second.losses]))
    whole = problems.regression([[1.0]] * 6, [1.0] * 3 + [-1.0] * 3, BALL)
    assert_close(mgd_jax.regret(joined, whole)[-1], 5 - 6)


def test_grad_and_vmap_under_a_mesh():
    problem = problems.regression([[1.0]] * 2, [1.0] * 2, BALL)
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        slope = jax.grad(lambda rate: simulate(optax.sgd(rate), problem).losses.sum())
        assert_close(jax.vmap(slope)(jnp.array([0.0, 0.25])), [-4, -2])


def test_jaxs_debugging_modes():
    problem = problems.Problem(lambda w, e: jnp.log(w - e), [1.0, 2.0], 0.0, BALL)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        simulate(optax.sgd(1.0), problem)
    with jax.disable_jit():
        assert mgd_jax.sweep(lambda x: 2 * x, {"x": [1, 2]}, devices=1).tolist() == [2, 4]
