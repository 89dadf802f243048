"""Root finders, branches, draws and sums that hold their digits."""
