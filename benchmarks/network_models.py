"""The Flax models of networks.py."""

import flax.linen as nn
import jax
import jax.numpy as jnp


class Perceptron(nn.Module):
    """Dense layers of the given widths, the last of which is the output."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, images):
        values = images.reshape(len(images), -1)
        for width in self.widths[:-1]:
            values = nn.relu(nn.Dense(width)(values))
        return nn.Dense(self.widths[-1])(values)


class ConvNet(nn.Module):
    """Strided convolutions, each normalized, so that a kernel's scale does not matter."""

    channels: tuple[int, ...]

    @nn.compact
    def __call__(self, images):
        values = images[..., None]
        for channels in self.channels:
            # Patches and a dense layer are a convolution, with a quicker gradient on a CPU.
            side = values.shape[1] + values.shape[1] % 2
            padded = jnp.pad(values, ((0, 0), (1, 2), (1, 2), (0, 0)))
            patches = [
                padded[:, row : row + side : 2, column : column + side : 2]
                for row in range(3)
                for column in range(3)
            ]
            values = nn.Dense(channels, use_bias=False)(jnp.concatenate(patches, -1))
            values = nn.relu(nn.GroupNorm(4)(values))
        return nn.Dense(10)(values.reshape(len(values), -1))


class Recurrent(nn.Module):
    """A GRU that predicts the next character."""

    width: int

    @nn.compact
    def __call__(self, characters):
        values = nn.Embed(128, self.width // 2)(characters)
        return nn.Dense(128)(nn.RNN(nn.GRUCell(self.width))(values))


class Adapted(nn.Module):
    """A dense layer, plus a LoRA term that starts at 0 if `rank` is given."""

    width: int
    rank: int
    use_bias: bool = True

    @nn.compact
    def __call__(self, values):
        result = nn.Dense(self.width, use_bias=self.use_bias)(values)
        if not self.rank:
            return result
        down = self.param(
            "lora_down", nn.initializers.lecun_normal(), (values.shape[-1], self.rank)
        )
        up = self.param("lora_up", nn.initializers.zeros, (self.rank, self.width))
        return result + values @ down @ up


class Transformer(nn.Module):
    """A pre-norm decoder that predicts the next character."""

    width: int
    depth: int
    rank: int = 0

    @nn.compact
    def __call__(self, characters):
        batch, length = characters.shape
        values = nn.Embed(128, self.width)(characters)
        values += nn.Embed(length, self.width)(jnp.arange(length))
        for _ in range(self.depth):
            mixed = Adapted(3 * self.width, self.rank, False)(nn.LayerNorm()(values))
            query, key, value = mixed.reshape(batch, length, 3, 4, -1).transpose(2, 0, 3, 1, 4)
            scores = query @ key.mT / query.shape[-1] ** 0.5
            attention = jax.nn.softmax(jnp.where(jnp.tri(length, dtype=bool), scores, -1e9))
            attended = (attention @ value).transpose(0, 2, 1, 3).reshape(values.shape)
            values += Adapted(self.width, self.rank)(attended)
            hidden = nn.gelu(Adapted(4 * self.width, self.rank)(nn.LayerNorm()(values)))
            values += Adapted(self.width, self.rank)(hidden)
        return nn.Dense(128)(nn.LayerNorm()(values))
