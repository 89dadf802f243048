"""Reads the states that earlier releases saved."""

from mgd_jax.saved_states._moved import leave_forwarding_addresses

leave_forwarding_addresses()
