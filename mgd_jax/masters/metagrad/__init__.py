"""MetaGrad, and the controller that picks its active rates."""
