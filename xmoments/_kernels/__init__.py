"""Compiled loops: points to states, and states to states. Knows numba."""
