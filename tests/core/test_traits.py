"""What an optimizer needs of its caller shows through any wrapper."""

import jax
import jax.numpy as jnp
import optax
import pytest

from mgd_jax import cbce, domains, experts, mgd, zeroth_order
from mgd_jax._core._traits import Need, traits_of

BALL, SGD = domains.l2_ball(), optax.sgd(0.1)
BLIND, LOOKAHEAD = zeroth_order(SGD, 0), optax.lookahead(SGD, 2, 0.5)
CASES = {
    "adam": (optax.adam(1.0), Need.NOTHING),
    "blind": (BLIND, Need.VALUES),
    "blind around a master": (zeroth_order(mgd([SGD, SGD]), 0), Need.VALUES),
    "a master around it": (mgd([BLIND, SGD]), Need.VALUES | Need.GRADIENT),
    "one point": (zeroth_order(SGD, 0, points=1), Need.VALUES | Need.OWN_VALUE),
    "a line search": (mgd(optax.lbfgs()), Need.OWN_GRADIENT | Need.GRADIENT),
    "lookahead": (LOOKAHEAD, Need.TWO_POINTS),
    "tracked lookahead": (cbce(LOOKAHEAD), Need.GRADIENT),
    "projected": (experts.projected(SGD, BALL), Need.WHOLE_STEPS),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("wrap", [lambda x: x, lambda x: optax.apply_if_finite(optax.chain(x), 1)])
def test_needs(name, wrap):
    optimizer = wrap(CASES[name][0])
    traits = traits_of(optimizer, jax.eval_shape(optimizer.init, jnp.zeros(2)))
    assert traits.needs == CASES[name][1]
    assert traits.ignores_gradient == (name.startswith("blind") or name == "one point")
    assert traits.constrained == (name == "projected")
