"""Every optimizer and meta-learner that the package exports, built from its signature.

A new expert or master joins by itself. If it needs an argument with a new name, add a
value for that name to `ARGUMENTS`.
"""

import functools
import inspect

import optax

import mgd_jax
from mgd_jax import domains, experts, meta, regularizers
from mgd_jax._core import _tree

DOMAIN = domains.box(-2.0, 2.0)


def _upsilon(start, history):
    return DOMAIN.project(optax.tree.add_scale(start, -0.1, history.gradient_sum))


ARGUMENTS = {
    "domain": DOMAIN,
    "experts": mgd_jax.family(experts.lazy_adagrad, domain=DOMAIN, learning_rate=[0.1, 0.3, 1.0]),
    "expert": experts.ogd(DOMAIN),
    "key": 0,
    "optimizer": optax.rmsprop(0.1),
    "optimizers": [optax.rmsprop(1.0), optax.sgd(1.0)],
    "regularizer": regularizers.hypentropy(0.5),
    "rounds": 100,
    "upsilon": _upsilon,
}
FACTORIES = {
    name: factory
    for module in (experts, mgd_jax)
    for name in module.__all__
    if inspect.isfunction(factory := getattr(module, name))
    and inspect.signature(factory).return_annotation is optax.GradientTransformationExtraArgs
}
VARIANTS = {  # Paths that the defaults do not take.
    "mgd, mixed and sampling": (
        "mgd",
        {
            "experts": [
                mgd_jax.family(optax.rmsprop, learning_rate=[0.01, 0.1, 0.2]),
                mgd_jax.mgd(experts.ogd(domains.l1_ball()), meta.hedge(1.0)),
                experts.lazy_omd(regularizers.hypentropy(0.1), domains.simplex()),
            ],
            "meta": meta.boa(),
            "key": 1,
        },
    ),
    "mgd, in blocks": (
        "mgd",
        {
            "experts": [experts.regularizer_grid(domains.l2_ball(), [0.1, 1.0]), optax.sgd(0.1)],
            "block": 3,
        },
    ),
    "fmgd, thompson on two": ("fmgd", {"meta": meta.thompson(), "num_observed": 2}),
    "agile_omd, ball": ("agile_omd", {"domain": domains.l2_ball(), "learning_rate": 0.3}),
    "cbce, textbook": ("cbce", {"expert": optax.rmsprop(0.1), "loss_bound": 20.0}),
    "mgd, switching": ("mgd", {"switching_cost": 0.1}),
    "zeroth_order, one point": ("zeroth_order", {"points": 1, "optimizer": optax.rmsprop(0.03)}),
    "metagrad, diagonal": ("metagrad", {"diagonal": True, "sigma": 1.0}),
}
NAMES = [*FACTORIES, *VARIANTS]
LEARNER_ARGUMENTS = {"hedge": (0.7,), "fixed_share": (0.7, 0.05)}
LEARNERS = {
    name: getattr(meta, name)(*LEARNER_ARGUMENTS.get(name, ()))
    for name in meta.__all__
    if inspect.isfunction(getattr(meta, name))
    and inspect.signature(getattr(meta, name)).return_annotation
    in (meta.MetaLearner, meta.BanditLearner)
}
LEARNERS["fixed_share, tuned"] = meta.fixed_share()


def recipe(name, **overrides):
    """The factory and its keyword arguments."""
    base, chosen = VARIANTS.get(name, (name, {}))
    parameters = inspect.signature(FACTORIES[base]).parameters
    required = {k: ARGUMENTS[k] for k, p in parameters.items() if p.default is p.empty}
    return FACTORIES[base], required | chosen | {
        k: v for k, v in overrides.items() if k in parameters
    }


def on_linear_losses(optimizer):
    """Gives an optimizer that learns from loss values those of ⟨gradient, ·⟩."""

    def update(updates, state, params=None, **extra_args):
        loss = functools.partial(_tree.dot, _tree.widen(updates))
        values = {"value_fn": loss, "value": None if params is None else loss(params)}
        return optimizer.update(updates, state, params, **extra_args | values)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def fed(name, optimizer):
    """The optimizer of that name as one that can be given gradients alone."""
    return on_linear_losses(optimizer) if name.startswith("zeroth_order") else optimizer


def build(name, **overrides):
    factory, arguments = recipe(name, **overrides)
    return fed(name, factory(**arguments))
