"""On the simplex, a gradient's part along (1, …, 1) tells nothing, and no default reads it."""

import pickle

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, normal, play, step

import mgd_jax
from mgd_jax import domains, experts, meta, problems, regularizers

SIMPLEX, ENTROPY = domains.simplex(), regularizers.negative_entropy()
# Multiples of 1/64, so that float32 holds their sums with the shifts exactly.
GRADIENTS = np.round(64 * (normal(0, 30, 5) + 0.3 * normal(1, 1, 5))) / 64
SHIFTS = np.round(3000 * normal(2, 30, 1))
GRID = [experts.regularizer_grid(SIMPLEX, [0.1, 1.0]), experts.lazy_adagrad(SIMPLEX)]
OWN = experts.closed_form(lambda start, history: SIMPLEX.project(-0.1 * history.gradient_sum))
DEFAULTS = {
    "ogd": experts.ogd(SIMPLEX),
    "agile_omd": experts.agile_omd(ENTROPY, SIMPLEX),
    "lazy_omd": experts.lazy_omd(regularizers.hypentropy(0.1), SIMPLEX),
    "agile_adagrad": experts.agile_adagrad(SIMPLEX),
    "lazy_adagrad": experts.lazy_adagrad(SIMPLEX),
    "ons": experts.ons(SIMPLEX),
    "metagrad": mgd_jax.metagrad(SIMPLEX),
    "ader": mgd_jax.ader(SIMPLEX, 30),
    "sword": mgd_jax.sword(SIMPLEX, 30),
    "cbce": mgd_jax.cbce(experts.ogd(SIMPLEX), shortest=4),
    "optimistic_omd": experts.optimistic_omd(ENTROPY, SIMPLEX),
    "mgd": mgd_jax.mgd(GRID),
    "fmgd": mgd_jax.fmgd(GRID, 0),
    "fmgd on two": mgd_jax.fmgd(GRID, 0, meta.thompson(), num_observed=2),
}


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_shift_of_the_gradients_changes_no_point(name):
    start = jnp.zeros(5)  # Outside the simplex, where the shift does change ⟨g, x⟩.
    points = play(DEFAULTS[name], start, GRADIENTS)[0]
    assert_close(play(DEFAULTS[name], start, GRADIENTS + SHIFTS)[0], points, 1e-6)
    assert np.abs(points[-1] - 0.2).max() > 0.02
    assert_close(play(DEFAULTS[name], start, 0 * GRADIENTS + SHIFTS / 7)[0], np.full((30, 5), 0.2))


def test_an_offset_in_the_data_changes_no_point(float64):
    features, targets = normal(0, 200, 4).astype(float), normal(1, 200).astype(float)
    ends = [
        mgd_jax.simulate(
            DEFAULTS["ogd"], problems.regression(features + c, targets + c, SIMPLEX)
        ).params
        for c in (0, 50_000)
    ]
    assert_close(*ends, 1e-6)


@pytest.mark.parametrize("master", [mgd_jax.mgd, lambda *args, **kw: mgd_jax.fmgd(*args, 0, **kw)])
def test_an_own_closed_form_beside_them_still_sees_the_gradients_as_they_came(master):
    raw = experts.closed_form(lambda start, history: history.gradient_sum)
    start, shifted = jnp.full(5, 0.2), GRADIENTS + SHIFTS
    pair = [raw, DEFAULTS["lazy_omd"]]
    assert_close(play(master(pair, prior=[1, 0]), start, shifted)[0], shifted.cumsum(axis=0), 0.01)
    alone = play(DEFAULTS["lazy_omd"], start, GRADIENTS)[0]
    assert_close(play(master(pair, prior=[0, 1]), start, shifted)[0], alone)


@pytest.mark.parametrize("master", [mgd_jax.mgd, lambda grid: mgd_jax.fmgd(grid, 0)])
def test_a_state_with_one_history_for_both_goes_on(master):
    optimizer = master([OWN, DEFAULTS["lazy_omd"]])
    points, state = play(optimizer, jnp.full(5, 0.2), GRADIENTS)
    if hasattr(state, "history"):
        old = state._replace(history=state.history.raw)
    else:
        old = state._replace(experts=state.experts._replace(history=state.experts.history.raw))
    advance = jax.jit(lambda state: step(optimizer, GRADIENTS[0], points[-1], state)[0])
    expected = advance(state)
    stored = flax.serialization.msgpack_restore(flax.serialization.to_bytes(old))
    upgraded = [
        mgd_jax.upgrade(s, optimizer, points[0]) for s in (stored, pickle.loads(pickle.dumps(old)))
    ]
    assert jax.tree.structure(upgraded[0]) == jax.tree.structure(state)
    for each in (old, *upgraded):
        assert_close(advance(each), expected, 0.05)
    assert_close(mgd_jax.upgrade(state, optimizer, points[0]), state, 0)
