"""Which form a model takes, and whether it fits in memory."""

import bisect
import functools
import math
import os

import jax

from mgd_jax.linear import _round
from mgd_jax.linear._losses import count_outputs
from mgd_jax.linear._round import Form
from mgd_jax.meta import MetaLearner

# The full form takes time and memory in proportion to width² for each output.
_WIDEST_FULL, _MOST_FULL = 128, 2**17
_SHARE_OF_MEMORY = 4  # A step and a pickle each make a copy.


def is_wide(width: int, classes: int | None) -> bool:
    """Whether the diagonal form is the default."""
    return width > _WIDEST_FULL or width**2 * count_outputs(classes) > _MOST_FULL


def _memory() -> float:
    """The machine's bytes, where the system tells."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def check_size(meta: MetaLearner, form: Form) -> None:
    """Requires a state that fits."""

    def size(width: int) -> int:
        blank = jax.eval_shape(functools.partial(_round.begin, meta, form._replace(width=width)))
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(blank))

    limit = _memory() / _SHARE_OF_MEMORY
    widest = min(form.width, 2**31 - 2 if form.is_diagonal else 2**20)  # What an index can reach.
    if form.width > widest or size(form.width) > limit:
        widest = bisect.bisect(range(1, widest + 1), limit, key=size)
        remedy = "Hash the columns to fewer" if form.is_diagonal else "Pass diagonal=True"
        raise ValueError(
            f"The state for {form.width} columns would not fit in memory. The limit is "
            f"{limit / 1e9:.1f} GB, a quarter of this machine's, which holds {widest} columns. "
            f"{remedy}."
        )
