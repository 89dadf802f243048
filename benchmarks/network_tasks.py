"""The workloads and training habits of networks.py, and the loop that trains them."""

import functools
import gzip
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import serialization, traverse_util
from network_models import ConvNet, Perceptron, Recurrent, Transformer

CONTEXT = 32
TECHNICAL = ("computers", "debian", "linux", "linuxcookie", "perl", "science")
AFTER = {
    "scale(0.3)": optax.scale(0.3),
    "ema(0.98)": optax.ema(0.98),
    "trace(0.9)": optax.trace(0.9),
    "apply_every(3)": optax.apply_every(3),
    "reduce_on_plateau": optax.contrib.reduce_on_plateau(0.5, 3, accumulation_size=50),
}


class Folders(NamedTuple):
    images: Path
    text: Path
    cache: Path


class Habit(NamedTuple):
    """What people do in a training loop.

    `limit` clips the weights. All layers but the last get zero gradients between the two
    fractions of the run in `frozen`. `spike` is one batch with inputs × 100 and wrong labels.
    `after` names what is chained after the optimizer.
    """

    weight_decay: float = 0.01
    decays: bool = True
    limit: float | None = None
    frozen: tuple[float, float] | None = None
    spike: bool = False
    after: str | None = None


class Workload(NamedTuple):
    """A model on a data set. With `pretraining`, it starts from that workload's result."""

    name: str
    model: nn.Module
    data: str
    batch: int
    steps: int
    pretraining: "Workload | None" = None
    habit: Habit = Habit()

    def inputs(self, folders):
        return load(self.data, folders), pretrained(self.pretraining, folders)

    def final_loss(self, optimizer, seed, inputs, **evaluation):
        return train(self, optimizer, seed, *inputs, **evaluation)[0]


_TOPS = Workload("five classes", Perceptron((128, 128, 10)), "five classes", 128, 1500)
_PROSE = Workload("prose", Transformer(64, 2), "prose", 16, 2000)
DEVELOPMENT = [
    Workload("perceptron", Perceptron((128, 128, 10)), "images", 128, 2500),
    Workload("normalized convnet", ConvNet((16, 32, 32)), "images", 32, 1500),
    Workload("transformer, width 32", Transformer(32, 2), "text", 8, 3000),
    Workload("transformer, width 96", Transformer(96, 2), "text", 8, 1000),
    Workload("fine-tuned transformer", _PROSE.model, "technical", 8, 300, _PROSE),
]
HELD_OUT = [
    Workload("autoencoder", Perceptron((128, 32, 128, 784)), "copies", 64, 3000),
    Workload("GRU", Recurrent(96), "text", 16, 2000),
    Workload("transformer, 1.0M", Transformer(144, 4), "text", 8, 1000),
    Workload("fine-tuned perceptron", _TOPS.model, "images", 64, 300, _TOPS),
    Workload("LoRA", Transformer(64, 2, rank=4), "technical", 8, 600, _PROSE),
]
LARGEST = Workload("transformer, 3.2M", Transformer(256, 4), "text", 8, 1000)
_SMALL = Perceptron((64, 64, 10)), "images", 64, 3000
CHAINS = [
    Workload(name, *_SMALL, habit=Habit(after=name, decays=name != "reduce_on_plateau"))
    for name in AFTER
]
HABITS = [
    Workload(name, *_SMALL, habit=habit)
    for name, habit in {
        "decay 0.1, constant rate": Habit(weight_decay=0.1, decays=False),
        "decay 1": Habit(weight_decay=1.0),
        "weights clipped to ±0.1": Habit(limit=0.1),
        "body unfrozen late": Habit(frozen=(0, 1 / 3)),
        "body frozen late": Habit(frozen=(1 / 2, 1)),
        "one wild batch": Habit(spike=True),
    }.items()
]


def _images(folder, part):
    def read(kind, header):
        with gzip.open(folder / f"{part}-{kind}-ubyte.gz") as file:
            return np.frombuffer(file.read(), np.uint8, offset=header)

    pixels = read("images-idx3", 16).reshape(-1, 28, 28)
    return pixels / np.float32(255), read("labels-idx1", 8).astype(np.int32)


def _passages(folder, data):
    """Rows of characters. Every twentieth is for validation, and no two overlap."""
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and not path.suffix]
    if data != "text":
        files = [path for path in files if (path.name in TECHNICAL) == (data == "technical")]
    text = np.frombuffer(b"".join(path.read_bytes() for path in files), np.uint8) % 128
    rows = text[: len(text) - len(text) % (CONTEXT + 1)].reshape(-1, CONTEXT + 1).astype(np.int32)
    held = np.arange(len(rows)) % 20 == 0
    validation = np.random.default_rng(0).permutation(rows[held])[:1000]
    return [(part[:, :-1], part[:, 1:]) for part in (rows[~held], validation)]


@functools.cache
def load(data, folders):
    """Inputs and targets for training, and for validation."""
    if data in ("text", "prose", "technical"):
        return jax.device_put(_passages(folders.text, data))
    parts = [_images(folders.images, part) for part in ("train", "t10k")]
    if data == "copies":
        parts = [(images, images.reshape(-1, 784)) for images, _ in parts]
    elif data == "five classes":
        parts = [(images[labels < 5], labels[labels < 5]) for images, labels in parts]
    return jax.device_put(parts)


def schedule(workload):
    """It peaks at 1 after 5% of the steps. It starts above 0, where prodigy gives NaN."""
    end = 0.0 if workload.habit.decays else 1.0
    return optax.warmup_cosine_decay_schedule(1e-3, 1.0, workload.steps // 20, workload.steps, end)


def pretrained(workload, folders):
    """The weights that a fine-tuning starts from, which are trained once and kept."""
    if workload is None:
        return {}
    path = folders.cache / f"{workload.name}.msgpack"
    if not path.exists():
        optimizer = optax.adamw(lambda step: 3e-3 * schedule(workload)(step), weight_decay=0.01)
        params = train(workload, optimizer, 0, load(workload.data, folders), {})[1]
        path.write_bytes(serialization.to_bytes(params))
    return serialization.msgpack_restore(path.read_bytes())


def train(workload, optimizer, seed, data, loaded, evaluated=lambda state, params: params):
    """The final validation loss, and the params."""
    (inputs, targets), validation = data
    habit = workload.habit
    optimizer = optax.chain(optimizer, AFTER.get(habit.after, optax.identity()))
    init_key, batch_key = jax.random.split(jax.random.key(seed))
    first = workload.model.init(init_key, inputs[:1])["params"]
    first = traverse_util.flatten_dict(first, sep="/") | loaded
    start = {name: leaf for name, leaf in first.items() if "lora" in name} or first

    def loss(params, inputs, targets):
        weights = traverse_util.unflatten_dict(first | params, sep="/")
        outputs = workload.model.apply({"params": weights}, inputs)
        if workload.data == "copies":
            return jnp.mean((jax.nn.sigmoid(outputs) - targets) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(outputs, targets).mean()

    def step(carry, index):
        params, state = carry
        key = jax.random.fold_in(batch_key, index)
        rows = jax.random.randint(key, (workload.batch,), 0, len(inputs))
        batch, labels = inputs[rows], targets[rows]
        if habit.spike:
            wild = index == workload.steps // 3
            batch, labels = batch * jnp.where(wild, 100, 1), (labels + wild) % 10
        value, gradient = jax.value_and_grad(loss)(params, batch, labels)
        if habit.frozen:
            head, progress = max(gradient).split("/")[0], index / workload.steps
            moves = (progress < habit.frozen[0]) | (progress >= habit.frozen[1])
            gradient = {k: g if k.startswith(head) else g * moves for k, g in gradient.items()}
        updates, state = optimizer.update(gradient, state, params, value=value)
        params = optax.apply_updates(params, updates)
        if habit.limit:
            params = jax.tree.map(lambda leaf: leaf.clip(-habit.limit, habit.limit), params)
        return (params, state), None

    carry = start, optimizer.init(start)
    (params, state), _ = jax.lax.scan(step, carry, jnp.arange(workload.steps))
    return loss(evaluated(state[0], params), *validation), params
