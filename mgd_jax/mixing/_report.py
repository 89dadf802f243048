"""The table that a mixture and the oracles print."""

import math
from collections.abc import Mapping
from typing import SupportsFloat

import jax
import numpy as np

from mgd_jax._core import _checks


def has_values(leaf: object, ndim: int) -> bool:
    """Whether it can be printed: JAX also puts tracers, batches and placeholders in a pytree."""
    return (
        isinstance(leaf, np.generic | np.ndarray | jax.Array)
        and leaf.ndim == ndim
        and not _checks.is_traced(leaf)
    )


def count_of(number: int, noun: str) -> str:
    """Such as "1 round" or "1,200 rounds"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def loss_table(title: str, loss_name: str, mean_losses: Mapping[str, SupportsFloat]) -> str:
    """A line for each mean loss, with its root if the loss is the square."""
    heading = "mean loss" if loss_name == "own" else f"mean {loss_name} loss"
    width, has_root = max(map(len, mean_losses)), loss_name == "square"
    lines = [title, f"{'':{width}}  {heading:>12}" + f"{'RMSE':>12}" * has_root]
    for label, mean in mean_losses.items():
        root = f"{math.sqrt(mean):12.6g}" if has_root else ""
        lines.append(f"{label:{width}}  {float(mean):{max(len(heading), 12)}.6g}{root}")
    return "\n".join(lines)
