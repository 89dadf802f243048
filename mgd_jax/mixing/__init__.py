"""Mixing forecasts: `mix`, and the `oracles` that it is judged against."""
