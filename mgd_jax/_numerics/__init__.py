"""Root finders, branches, draws and sums that keep their precision."""
