"""autotune under what people do while they train, beside AdamW at its best rate for the same."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import load_digits

import mgd_jax

IMAGES, LABELS = load_digits(return_X_y=True)
STEPS = 4000


def loss(params, images, labels):
    hidden = jax.nn.relu(images @ params["body"][0] + params["body"][1][None])
    logits = hidden @ params["head"][0] + params["head"][1][None]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def train(optimizer, after=None, edit=None, frozen_until=0, outlier_batch=-1, seed=0):
    """Each step's loss, for a 64-32-10 network."""
    optimizer = optax.chain(optimizer, after or optax.identity())
    keys, draw = jax.random.split(jax.random.key(seed), 3), jax.nn.initializers.lecun_normal()
    start = {
        "body": (draw(keys[0], (64, 32)), jnp.zeros(32)),
        "head": (draw(keys[1], (32, 10)), jnp.zeros(10)),
    }

    def step(carry, round_):
        (params, state), (index, rows) = carry, round_
        images, labels = jnp.asarray(IMAGES / 16)[rows], jnp.asarray(LABELS)[rows]
        is_outlier = index == outlier_batch
        images, labels = images * jnp.where(is_outlier, 100, 1), (labels + is_outlier) % 10
        value, gradient = jax.value_and_grad(loss)(params, images, labels)
        gradient["body"] = optax.tree.scale(index >= frozen_until, gradient["body"])
        updates, state = optimizer.update(gradient, state, params, value=value)
        params = optax.apply_updates(params, updates)
        return (edit(params) if edit else params, state), value

    rounds = jnp.arange(STEPS), jax.random.randint(keys[2], (STEPS, 32), 0, len(LABELS))
    return jax.lax.scan(step, (start, optimizer.init(start)), rounds)[1]


def final(losses):
    """The median of the last five means. Near a loss of 0, Adam spikes at any rate."""
    return np.median(losses[-1000:].reshape(5, -1).mean(axis=1))


HABITS = {
    "weight decay 1": {"weight_decay": 1.0},
    "unfreezing": {"frozen_until": 1000},
    "an outlier batch": {"outlier_batch": 3000},
    "reduce_on_plateau": {"after": optax.contrib.reduce_on_plateau(0.5, 5, accumulation_size=20)},
    "a scale after it": {"after": optax.scale(0.3)},
    "momentum after it": {"after": optax.trace(0.9)},
    "apply_every after it": {"after": optax.apply_every(3)},
    "a schedule after it": {
        "after": optax.scale_by_schedule(optax.warmup_cosine_decay_schedule(0, 1, 200, STEPS))
    },
    "decay after it": {"after": optax.add_decayed_weights(-1e-4)},
    "clipped weights": {"edit": functools.partial(jax.tree.map, lambda x: x.clip(-0.5, 0.5))},
    "a bounded norm": {"edit": lambda params: optax.projections.projection_l2_ball(params, 10)},
}


@pytest.mark.parametrize("name", HABITS)
def test_it_ends_near_tuned_adamw(name):
    habit = dict(HABITS[name])
    adamw = functools.partial(optax.adamw, weight_decay=habit.pop("weight_decay", 0))
    tuned = jax.lax.map(lambda rate: train(adamw(rate), **habit), jnp.array([1e-3, 3e-3, 1e-2]))
    ours = train(mgd_jax.autotune(adamw(1.0)), **habit)
    assert final(ours) < 1.3 * min(map(final, tuned)) + 0.005
    assert np.delete(ours, habit.get("outlier_batch", 0)).max() < 10


def test_it_trains_under_an_ema():
    """With a constant rate it ends at 0.04, where the best has 0.005."""
    decay, after = optax.cosine_decay_schedule(1.0, STEPS), optax.ema(0.98)
    rates = jnp.array([1e-3, 3e-3, 1e-2])
    tuned = jax.lax.map(lambda rate: train(optax.adam(lambda t: rate * decay(t)), after), rates)
    ours = train(mgd_jax.autotune(optax.adam(decay)), after)
    assert final(ours) < 2 * min(map(final, tuned)) + 0.005


def test_an_ema_with_no_warm_up_leaves_no_seed_at_chance():
    """Chance is 2.3. The ema delays each step, so a hasty rate swings."""
    optimizer = mgd_jax.autotune(optax.adam(optax.cosine_decay_schedule(1.0, STEPS)))
    losses = jax.lax.map(lambda seed: train(optimizer, optax.ema(0.98), seed=seed), jnp.arange(8))
    assert max(map(final, losses)) < 0.5
