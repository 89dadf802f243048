"""Prints our figures beside published ones. docs/benchmarks/regret.md has the sources."""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from measure import versions
from scipy.optimize import brentq
from sklearn.datasets import load_svmlight_file

import mgd_jax
from mgd_jax import domains, experts, problems, regularizers, simulate

# Final wealth of the best constant portfolio, and of EG.
WEALTH = {"nyse_o": ("250.60", "27.09"), "tse": ("6.78", "1.59"), "djia": ("1.240", "0.810")}
# Regret of AdaGrad, OGDnorm, MetaGrad Coordinate and MetaGrad Full.
REGRET = {
    "heart": (376, 246, 30, 31),
    "diabetes": (474, 241, 53, 39),
    "breast-cancer": (288, 147, 25, 26),
    "abalone": (73507, 44166, 6725, 6179),
    "bodyfat": (351, 37, 10, 8),
    "housing": (154729, 52053, 20191, 15975),
    "mg": (112, 32, 19, 18),
    "space_ga": (1451, 534, 40, 55),
    "a9a": (30910, 7176, 1340, 1783),
}
CLASSIFICATION = {"heart", "diabetes", "breast-cancer", "a9a"}


def header(*names):
    print(f"\n| {' | '.join(names)} |\n{'| --- ' * len(names)}|")


def default_masters(domain, problem):
    """The total loss of MGD, and of FMGD over five keys, on the paper's experts."""
    grid = experts.regularizer_grid(domain)
    drawn = jax.jit(lambda key: simulate(mgd_jax.fmgd(grid, key), problem).losses.sum())
    return simulate(mgd_jax.mgd(grid), problem).losses.sum(), np.mean(list(map(drawn, range(5))))


def portfolios(folder):
    header(
        "set",
        "best constant: published",
        "float64",
        "float32",
        "EG: published",
        "float64",
        "float32",
        "mgd",
        "fmgd",
    )
    for name, published in WEALTH.items():
        relatives, wealth = (np.loadtxt(folder / "portfolio" / f"{name}.csv", delimiter=","), [])
        for wide in (True, False):
            with jax.enable_x64(wide):
                problem = problems.portfolio(relatives)
                gradient = experts.agile_omd(regularizers.negative_entropy(), problem.domain, 0.05)
                losses = (
                    mgd_jax.best_in_hindsight(problem).loss,
                    simulate(gradient, problem).losses.sum(),
                )
                wealth.append([f"{jnp.exp(-loss):.4f}" for loss in losses])
        best, gradient = (" | ".join(cells) for cells in zip(published, *wealth, strict=True))
        ours = " | ".join(
            f"{np.exp(-loss):.2f}" for loss in default_masters(problem.domain, problem)
        )
        print(f"| {name} | {best} | {gradient} | {ours} |", flush=True)


def forecasts(folder):
    simplex = domains.simplex()
    header("set", "even weights", "best convex", "mgd", "fmgd", "metagrad", "ogd", "ons", "ader")
    for name in ("weekly", "regional"):
        table = np.loadtxt(folder / "forecasts" / f"{name}.csv", delimiter=",", skiprows=1)
        problem = problems.regression(table[:, 1:], table[:, 0], simplex)
        others = (
            mgd_jax.metagrad(simplex),
            experts.ogd(simplex),
            experts.ons(simplex),
            mgd_jax.ader(simplex, len(table)),
        )
        totals = [
            np.sum((table[:, 1:].mean(axis=1) - table[:, 0]) ** 2),
            mgd_jax.best_in_hindsight(problem).loss,
            *default_masters(simplex, problem),
            *(simulate(optimizer, problem).losses.sum() for optimizer in others),
        ]
        print(f"| {name} | {' | '.join(f'{np.sqrt(t / len(table)):.0f}' for t in totals)} |")


def load(folder, name):
    features, targets = load_svmlight_file(
        folder / "libsvm" / (name if name == "a9a" else f"{name}_scale")
    )
    # The published runs add an intercept, drop the last column and shuffle like this.
    features, order = (
        np.c_[np.ones(len(targets)), features.toarray()[:, :-1]],
        np.arange(len(targets)),
    )
    np.random.RandomState(841992).shuffle(order)
    make = problems.classification if name in CLASSIFICATION else problems.regression
    return make(features[order], targets[order], domains.unconstrained())


def libsvm(folder, names):
    header("set", "AdaGrad", "OGDnorm", "MetaGrad, diagonal", "MetaGrad, full", "mgd", "fmgd")
    for name in names:
        problem = load(folder, name)
        best = mgd_jax.best_in_hindsight(problem)
        largest, length = (float(jnp.abs(best.params).max()), float(jnp.linalg.norm(best.params)))
        box, ball = domains.box(-3 * largest, 3 * largest), domains.l2_ball(3 * length)
        optimizers = [
            experts.agile_adagrad(box, 8**0.5 * largest),
            ogd_norm(ball, 8**0.5 * length),
            mgd_jax.metagrad(box, largest, diagonal=True),
            mgd_jax.metagrad(ball, length),
        ]
        regrets = [
            simulate(optimizer, problem).losses.sum() - best.loss for optimizer in optimizers
        ]
        cells = [
            f"{ours:.1f} ({theirs})" for ours, theirs in zip(regrets, REGRET[name], strict=True)
        ]
        cells += [f"{loss - best.loss:.1f}" for loss in default_masters(ball, problem)]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def a9a_at_a_fitted_norm(folder):
    """Rare features separate a9a's classes, so its optimum's norm is wherever a solver stops."""
    problem = load(folder, "a9a")
    least = mgd_jax.best_in_hindsight(problem).loss

    def regret(make, largest):
        return (
            simulate(make(domains.box(-3 * largest, 3 * largest), largest), problem).losses.sum()
            - least
        )

    adagrad = jax.jit(lambda u: regret(lambda box, u: experts.agile_adagrad(box, 8**0.5 * u), u))
    fitted = brentq(lambda u: adagrad(u) - REGRET["a9a"][0], 1, 30, xtol=1e-4)
    metagrad = regret(functools.partial(mgd_jax.metagrad, diagonal=True), fitted)
    print(f"\nAt ‖u‖∞ = {fitted:.3f}, AdaGrad has its published regret on a9a, and diagonal")
    print(f"MetaGrad has {metagrad:.1f} ({REGRET['a9a'][2]}).")


def ogd_norm(ball, stride):
    """OGD with the step stride/√Σ‖g‖²."""

    def update(gradient, squares, params):
        squares += gradient @ gradient
        return -stride * gradient / jnp.sqrt(squares), squares

    return experts.projected(optax.GradientTransformation(lambda _: jnp.zeros(()), update), ball)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", type=Path, help="a folder that holds portfolio/, forecasts/ and libsvm/"
    )
    parser.add_argument("--sets", nargs="+", choices=REGRET, default=REGRET, help="of LIBSVM")
    options = parser.parse_args()
    print(f"{versions()}\n\nFinal wealth")
    portfolios(options.data)
    print("\nRMSE on the simplex")
    forecasts(options.data)
    print("\nRegret in float64, with the published figure in brackets")
    with jax.enable_x64():
        libsvm(options.data, options.sets)
        if "a9a" in options.sets:
            a9a_at_a_fitted_norm(options.data)
