"""`zeroth_order`, which runs any optimizer on loss values alone."""
