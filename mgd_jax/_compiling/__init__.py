"""Compiles runs, and reuses a compile for as long as that cannot give an old result."""
