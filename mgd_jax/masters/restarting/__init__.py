"""Masters for an optimum that jumps. They weigh copies of one expert that restart."""
