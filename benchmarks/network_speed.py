"""Times a whole training step of each recipe in networks.py. Run it on an idle machine."""

import jax
import jax.numpy as jnp
import optax
from measure import seconds, versions
from network_runs import build
from network_tasks import CONTEXT, HELD_OUT
from networks import RECIPES

WORKLOAD = next(each for each in HELD_OUT if each.name == "transformer, 1.0M")


def five_steps(contender, batch):
    model, optimizer = WORKLOAD.model, build(contender, WORKLOAD, 3e-3)
    text = jax.random.randint(jax.random.key(0), (batch, CONTEXT + 1), 0, 128)

    def loss(params, text):
        scores = model.apply(params, text[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(scores, text[:, 1:]).mean()

    def step(carry, text):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], text), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    compiled = jax.jit(step, donate_argnums=0)
    params = jax.jit(model.init)(jax.random.key(1), text[:, :-1])
    carry = jax.tree.map(jnp.copy, (params, jax.jit(optimizer.init)(params)))

    def run():
        nonlocal carry
        for _ in range(5):
            carry = compiled(carry, text)
        return carry

    return run


if __name__ == "__main__":
    print(f"{versions()}\n\n| batch | AdamW, ms | {' | '.join(RECIPES)} |")
    print("| --- " * (len(RECIPES) + 2) + "|")
    for batch in (8, 64):
        times = seconds({name: five_steps(name, batch) for name in ["AdamW", *RECIPES]}, 4)
        ratios = " | ".join(f"{times[name] / times['AdamW']:.2f}" for name in RECIPES)
        print(f"| {batch} | {200 * times['AdamW']:.0f} | {ratios} |")
