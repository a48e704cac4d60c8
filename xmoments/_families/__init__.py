"""Arithmetic only: what is summed, how it merges, and the formulas of the statistics."""
