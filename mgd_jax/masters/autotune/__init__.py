"""A master over learning rates, at the cost of one optimizer."""
