"""Master Gradient Descent: the paper's Algorithm 1, and the layers around it."""
