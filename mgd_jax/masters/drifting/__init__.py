"""Masters for an optimum that drifts. They weigh gradient descent at a grid of rates."""
