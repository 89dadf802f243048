"""Seeded regressions on raw columns, and their optima by SciPy in float64."""

import numpy as np
from scipy import optimize

from mgd_jax import domains

KINDS = ["unconstrained", "box", "half box", "l2_ball", "l1_ball", "simplex"]


def raw_columns(seed, rounds=400, size=8):
    """An intercept, a year, scales from 1e-4 to 1e6, offsets, and two nearly equal columns."""
    random = np.random.default_rng(seed)
    spreads = 10 ** random.permutation(np.linspace(-4, 6, size))
    offsets = random.choice([0, 0, 30, 1000], size)
    features = spreads * (random.standard_normal((rounds, size)) + offsets)
    features[:, 0], features[:, 1] = 1, random.integers(2010, 2021, rounds)
    features[:, 3] = features[:, 2] * (
        1 + 10 ** -random.uniform(2, 4) * random.standard_normal(rounds)
    )
    features = features.astype(np.float32).astype(float)
    standard = (features - features.mean(axis=0))[:, 1:] / features.std(axis=0)[1:]
    signal = standard @ random.standard_normal(size - 1) + random.choice([0, 500])
    return features, (signal + random.standard_normal(rounds)).astype(np.float32).astype(float)


def least_squares(features, targets):
    norms = np.linalg.norm(features, axis=0)
    return np.linalg.lstsq(features / norms, targets, rcond=1e-13)[0] / norms


def on_simplex(vertices, targets):
    """Non-negative least squares on the errors, with a row of ones, gives a multiple of it."""
    errors = np.r_[vertices - targets[:, None], np.full((1, vertices.shape[1]), targets.std())]
    norms = np.linalg.norm(errors, axis=0)
    shares = optimize.nnls(errors / norms, np.r_[0 * targets, 1], maxiter=10_000)[0] / norms
    return shares / shares.sum()


def optimum(kind, features, targets, share):
    """A domain that is `share` times as large as the free optimum needs, and the optimum in it."""
    free, size = least_squares(features, targets), features.shape[1]
    if kind == "unconstrained":
        return domains.unconstrained(), free
    if kind == "simplex":
        return domains.simplex(), on_simplex(features, targets)
    if kind == "l1_ball":
        radius = share * np.abs(free).sum()
        corners = radius * np.c_[np.eye(size), -np.eye(size)]
        inside = free if share >= 1 else corners @ on_simplex(features @ corners, targets)
        return domains.l1_ball(radius), inside
    if kind == "l2_ball":
        radius = share * np.linalg.norm(free)

        def ridge(log_weight):
            stacked = np.r_[features, np.exp(log_weight) * np.eye(size)]
            return least_squares(stacked, np.r_[targets, np.zeros(size)])

        if share >= 1:
            return domains.l2_ball(radius), free
        root = optimize.brentq(lambda w: np.linalg.norm(ridge(w)) - radius, -40, 40)
        return domains.l2_ball(radius), ridge(root)
    side, norms = share * np.median(np.abs(free)), np.linalg.norm(features, axis=0)
    lower, upper = -side, side if kind == "box" else np.inf
    found = optimize.lsq_linear(
        features / norms, targets, (lower * norms, upper * norms), "bvls", 1e-15, max_iter=1000
    )
    return domains.box(lower, upper), found.x / norms
