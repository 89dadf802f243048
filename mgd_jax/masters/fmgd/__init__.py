"""Fast Master Gradient Descent: the paper's Algorithm 2."""
