"""Trains a Flax network on handwritten digits, with no learning rate to pick."""

import common
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from tqdm import trange

import mgd_jax

options = common.options(__doc__, "autotune_flax.png")
images, labels = load_digits(return_X_y=True)
train_images, test_images, train_labels, test_labels = train_test_split(
    images / 16, labels, random_state=0
)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.first = nnx.Linear(64, 64, rngs=rngs)
        self.second = nnx.Linear(64, 64, rngs=rngs)
        self.head = nnx.Linear(64, 10, rngs=rngs)

    def __call__(self, images):
        return self.head(nnx.relu(self.second(nnx.relu(self.first(images)))))


model, steps = Network(nnx.Rngs(0)), 60 if options.small else 1500
schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
tuned = optax.chain(
    optax.clip_by_global_norm(1.0), mgd_jax.autotune(optax.adamw(schedule, weight_decay=0.1))
)
optimizer = nnx.Optimizer(model, tuned, wrt=nnx.Param)


@nnx.jit
def train_step(model, optimizer, images, labels):
    def mean_loss(model):
        return optax.softmax_cross_entropy_with_integer_labels(model(images), labels).mean()

    loss, gradient = nnx.value_and_grad(mean_loss)(model)
    optimizer.update(model, gradient)
    return loss, mgd_jax.learning_rate(optimizer.opt_state, nnx.state(model, nnx.Param))


generator, history = np.random.default_rng(0), []
for _ in trange(steps, desc="Training"):
    batch = generator.integers(len(train_labels), size=32)
    history.append(train_step(model, optimizer, train_images[batch], train_labels[batch]))
losses, stacked = jax.tree.map(lambda *values: np.array(values), *history)
rates = {".".join(path): leaf.get_value() for path, leaf in nnx.to_flat_state(stacked)}

print(f"Test accuracy: {np.mean(model(test_images).argmax(axis=1) == test_labels):.1%}\n")
print("Each layer's rate at the end, which the schedule multiplies:")
for name, values in rates.items():
    print(f"  {name:14} {values[-1]:.2g}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
numbers = np.arange(1, steps + 1)
left.semilogy(numbers, losses, linewidth=0.6)
left.set(xlabel="step", title="training loss")
for index, (name, values) in enumerate(rates.items()):
    style = ":" if name.endswith("bias") else "-"
    right.semilogy(numbers, values, style, color=f"C{index // 2}", label=name)
right.set(xlabel="step", title="the rate that autotune chose, before the schedule")
right.legend(ncols=3, fontsize="small")
common.save(figure, options.output)
