"""The runs whose real checkpoints are kept in saved_states/checkpoints_<format>.zip.

To write them for a new format, run this file as a script with that release installed, and the
archive as its argument. It uses only names that every release has.
"""

import functools
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
from flax import nnx
from helpers import normal, step

import mgd_jax
from mgd_jax import autotune, domains, experts, meta

ROUNDS = 60
INPUTS, TARGETS = normal(0, 400, 8, 3), normal(1, 3, 2)
TUNED = autotune(optax.adam(1.0))
GRID = experts.regularizer_grid(domains.l2_ball(3.0), [0.1, 1.0])
OPTIMIZERS = {
    "alone": TUNED,
    "chain": optax.chain(optax.clip_by_global_norm(1.0), TUNED),
    "multi_steps": optax.MultiSteps(optax.chain(optax.clip(1.0), TUNED), 2),
    "partition": optax.partition({"a": TUNED, "b": optax.adam(0.01)}, {"kernel": "a", "bias": "b"}),
    "two_bases": autotune(
        [optax.adamw(1.0), optax.sgd(1.0)], [1e-3, 0.01, 0.1], meta=meta.squint()
    ),
    "family": mgd_jax.mgd(mgd_jax.family(lambda b1: autotune(optax.adam(1.0, b1)), b1=[0.5, 0.9])),
    "mgd": mgd_jax.mgd([optax.adam(0.01), experts.projected(optax.sgd(0.1), domains.box())], key=0),
    "fmgd": mgd_jax.fmgd(GRID, 0),
}


def start():
    return {"bias": jnp.full(2, 0.5), "kernel": jnp.zeros((3, 2))}


def loss(params, inputs):
    return jnp.mean((inputs @ (params["kernel"] - TARGETS) + params["bias"][None]) ** 2)


@functools.partial(jax.jit, static_argnums=0)
def train(optimizer, params, state, inputs):
    """The last params and state, and each round's point after its update."""

    def advance(carry, batch):
        carry = step(optimizer, jax.grad(loss)(carry[0], batch), *carry)
        return carry, carry[0]

    return jax.lax.scan(advance, (params, state), inputs)


class Model(nnx.Module):
    def __init__(self):
        self.bias, self.kernel = nnx.Param(start()["bias"]), nnx.Param(start()["kernel"])


@nnx.jit
def train_nnx(model, trainer, batch):
    slope = nnx.grad(lambda m: loss({"bias": m.bias[...], "kernel": m.kernel[...]}, batch))
    trainer.update(model, slope(model))


def write(folder):
    runs = {}
    for name, optimizer in OPTIMIZERS.items():
        (params, state), _ = train(optimizer, start(), optimizer.init(start()), INPUTS[:ROUNDS])
        later = train(optimizer, params, state, INPUTS[ROUNDS : ROUNDS + 4])[1]
        runs[name] = {"params": params, "state": state, "later": later}
    (folder / "pickle").write_bytes(pickle.dumps(runs))
    (folder / "flax").write_bytes(flax.serialization.to_bytes(runs))

    model = Model()
    trainer = nnx.Optimizer(model, OPTIMIZERS["chain"], wrt=nnx.Param)
    for batch in INPUTS[:ROUNDS]:
        train_nnx(model, trainer, batch)
    runs["nnx"] = {"model": nnx.state(model), "trainer": nnx.state(trainer)}
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "orbax", runs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        Path(scratch, "orbax", "commit_success.txt").unlink(missing_ok=True)  # It holds a path.
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
