"""Slow float64 versions of the algorithms, written from their formulas alone."""

import numpy as np
from scipy import integrate, optimize, special


def constrained_minimum(objective, slope, name, size, nonnegative=False):
    """Minimizes over helpers.DOMAINS[name] with SLSQP."""
    if name == "l1_ball":  # Smooth in the positive and negative parts.
        join = np.hstack([np.eye(size), -np.eye(size) * (not nonnegative)])
        bounds, start = [(1e-14, None)] * 2 * size, np.full(2 * size, 0.1 / size)
        constraints = [{"type": "ineq", "fun": lambda v: 2 - v.sum()}]
    else:
        join, start = np.eye(size), np.full(size, 1 / size)
        low, high = {"simplex": (0, 1), "box": (-0.5, 1)}.get(name, (-np.inf, np.inf))
        bounds = [(1e-14 if nonnegative else low, high)] * size
        constraints = {
            "simplex": [{"type": "eq", "fun": lambda v: v.sum() - 1}],
            "l2_ball": [{"type": "ineq", "fun": lambda v: 1.5**2 - v @ v}],
            "shifted l2_ball": [{"type": "ineq", "fun": lambda v: 0.25 - (v - 0.3) @ (v - 0.3)}],
        }.get(name, [])
    result = optimize.minimize(
        lambda v: objective(join @ v),
        start,
        jac=lambda v: slope(join @ v) @ join,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return join @ result.x


def quadratic_minimum(target, metric, name):
    target, metric = np.asarray(target, float), np.asarray(metric, float)
    metric = metric / np.trace(metric)
    return constrained_minimum(
        lambda x: (x - target) @ metric @ (x - target) / 2,
        lambda x: metric @ (x - target),
        name,
        target.size,
    )


def _root(function, low, high):
    return optimize.brentq(function, low, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def mirror_maps(beta):
    """∇φ and its inverse. β is a number, "entropy" or "quadratic"."""
    if beta == "quadratic":
        return (lambda x: x), (lambda u: u)
    if beta == "entropy":
        return (lambda x: 1 + np.log(x)), (lambda u: np.exp(np.minimum(u, 300) - 1))
    return (lambda x: np.arcsinh(x / beta)), (lambda u: beta * np.sinh(np.clip(u, -300, 300)))


def to_primal(theta, beta, name):
    """The Bregman projection on helpers.DOMAINS[name], by Brent's method on the KKT equations."""
    theta, inverse = np.asarray(theta, float), mirror_maps(beta)[1]
    free = inverse(theta)

    def on_simplex(values, mass):
        values = values - values.max()
        shift = _root(lambda s: np.maximum(inverse(values - s), 0).sum() - mass, -50, 50)
        return np.maximum(inverse(values - shift), 0)

    if name == "simplex":
        return on_simplex(theta, 1)
    if name == "l1_ball" and np.abs(free).sum() > 2:
        signs = np.sign(theta) if beta != "entropy" else 1
        return signs * on_simplex(signs * theta, 2)
    radius, center = {"l2_ball": (1.5, 0), "shifted l2_ball": (0.5, 0.3)}.get(name, (np.inf, 0))
    if np.linalg.norm(free - center) > radius:

        def pulled(log_weight):
            weight = np.exp(log_weight)
            roots = [
                _root(lambda u, t=t: u + weight * (inverse(u) - center) - t, -1e12, 1e12)
                for t in theta
            ]
            return inverse(np.array(roots))

        return pulled(_root(lambda w: np.linalg.norm(pulled(w) - center) - radius, -30, 25))
    return np.clip(free, -0.5, 1) if name == "box" else free


def log_evidence(gain, variance):
    """log ∫ exp(ηR − η²V) dη over [0, ½], by adaptive quadrature around the peak."""
    peak = np.clip(gain / (2 * variance) if variance else np.sign(gain), 0, 0.5)
    top = peak * gain - peak**2 * variance
    width = 40 / max(abs(gain - 2 * peak * variance), np.sqrt(variance), 1)
    area, _ = integrate.quad(
        lambda step: np.exp(step * (gain - (2 * peak + step) * variance)),
        max(-width, -peak),
        min(width, 0.5 - peak),
    )
    return top + np.log(area)


def algorithm_one(features, targets, start, expert_points, rate, loss_bound):
    """The points of MGD under Squint on squared losses. `expert_points` maps Σg to K points."""
    points = np.tile(start, (len(expert_points(0 * start)), 1))
    weights = np.full(len(points), 1 / len(points))
    gain, variance, gradient_sum, played = 0, 0, 0, []
    for row, target in zip(features, targets, strict=True):
        played.append(weights @ points)
        gradient = 2 * (played[-1] @ row - target) * row
        losses = points @ gradient / (2 * loss_bound) + 0.5
        instant = weights @ losses - losses
        gain, variance = gain + instant, variance + instant**2
        if rate is None:
            weights = special.softmax(list(map(log_evidence, gain, variance)))
        else:
            weights = special.softmax(rate * gain - rate**2 * variance)
        gradient_sum = gradient_sum + gradient
        points = np.array(expert_points(gradient_sum))
    return np.array(played)


def tsallis_weights(scores, alpha):
    if alpha == 1:
        return special.softmax(-scores)

    def weights(shift):
        return ((1 - alpha) / alpha * (scores - scores.min() + shift)) ** (-1 / (1 - alpha))

    return weights(_root(lambda shift: weights(shift).sum() - 1, alpha / (1 - alpha), 1e9))


def metagrad(gradients, diameter, sigma, project, reset=True, gradient_bound=None):
    """The point after each gradient, from 0, with a dict of experts by their rate."""
    size = gradients.shape[1]

    def new(weight=1.0):
        return {"p": weight, "w": np.zeros(size), "matrix": np.eye(size) / sigma**2}

    experts, played, points = {}, np.zeros(size), []
    if gradient_bound:
        top = 1 / (5 * diameter * gradient_bound)
        experts = {top / 2**i: new(1 / ((i + 1) * (i + 2))) for i in range(17)}
    bound = clipped_sum = relative_sum = bound_at_reset = 0
    for gradient in gradients.astype(float):
        b = diameter * np.linalg.norm(gradient)
        clip, bound = 1 if gradient_bound else bound / max(bound, b), max(bound, b)
        clipped_sum, relative_sum = clipped_sum + b * clip, relative_sum + b / bound
        before = sum(expert["p"] for expert in experts.values())
        for rate, expert in experts.items():
            lead = rate * (played - expert["w"]) @ gradient
            expert["p"] *= np.exp(lead * clip - (lead * clip) ** 2)
            expert["matrix"] += 2 * rate**2 * np.outer(gradient, gradient)
            direction = rate * np.linalg.solve(expert["matrix"], gradient)
            expert["w"] = project(expert["w"] - (1 - 2 * lead) * direction, expert["matrix"])
        after = sum(expert["p"] for expert in experts.values())
        for expert in experts.values():
            expert["p"] *= before / after
        if not gradient_bound:
            rates = [2.0**i for i in range(-60, 60)]
            active = [r for r in rates if 1 / (clipped_sum + bound) <= 2 * r <= 1 / bound]
            experts = {rate: experts.get(rate) or new() for rate in active}
            if reset and bound > bound_at_reset * relative_sum:
                bound_at_reset = bound
                experts = {rate: expert | {"p": 1.0} for rate, expert in experts.items()}
        shares = np.array([rate * expert["p"] for rate, expert in experts.items()])
        played = np.zeros(size)
        for share, expert in zip(shares, experts.values(), strict=True):
            played += share / shares.sum() * expert["w"]
        points.append(played)
    return np.array(points)


def tuned_fixed_share(losses, learning_rate=None, share=None):
    """The weights after each round, from an even prior, with one copy at a time."""
    grid = [
        (scale, returned)
        for returned in ([1e-4, 1e-3, 1e-2, 1e-1] if share is None else [share])
        for scale in (2.0 ** np.arange(-1, 7) if learning_rate is None else [None])
    ]
    size = losses.shape[1]
    copies, copy_weights = np.full((len(grid), size), 1 / size), np.full(len(grid), 1 / len(grid))
    past_regrets, copy_regrets, gains, history = (
        np.zeros((1, size)),
        np.zeros((0, len(grid))),
        0,
        [],
    )
    sizes = []
    for row in losses.astype(float):
        regrets, span = copy_weights @ copies @ row - row, np.abs(past_regrets).max()
        if span and learning_rate is None:
            regrets *= min(1, 8 * span / np.abs(regrets).max())
        sizes.insert(0, np.abs(regrets).max())
        past_regrets, recent = (
            np.vstack([past_regrets, regrets]),
            np.max(sizes * 0.8 ** np.arange(len(sizes))),
        )
        past_regrets *= min(1, 32 * recent / np.abs(past_regrets).max())
        if span:
            copy_regrets = np.vstack([copy_regrets, copies @ regrets])
            largest, variance = np.abs(copy_regrets).max(axis=0), np.sum(copy_regrets**2, axis=0)
            rate = np.minimum(
                0.5 / np.maximum(largest, largest.max() / 32), np.sqrt(np.log(len(grid)) / variance)
            )
            gains += copy_regrets[-1] - rate * copy_regrets[-1] ** 2
            copy_weights = special.softmax(np.log(rate) + rate * gains)
        root = np.sqrt(np.abs(past_regrets).max() ** 2 + np.sum(past_regrets**2, axis=0))
        moves = []
        for copy, (scale, _) in zip(copies, grid, strict=True):
            own = regrets - copy @ regrets
            step = own / root * min(scale, 2 / np.max(own / root)) if scale else learning_rate * own
            new = copy * np.exp(step)
            moves.append(new / new.sum() - copy)
        rise = np.max(copy_weights @ moves)
        part = 0.15 / rise if learning_rate is None and rise > 0.15 else 1
        for copy, move, (_, returned) in zip(copies, moves, grid, strict=True):
            copy[:] = (1 - returned) * (copy + part * move) + returned / size
        history.append(copy_weights @ copies)
    return np.array(history)
