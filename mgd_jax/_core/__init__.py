"""What every part builds on: pytrees as vectors, argument checks, and the optax contract."""
