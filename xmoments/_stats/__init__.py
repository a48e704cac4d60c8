"""Arithmetic only: the parts of states, formulas, and the table of statistics."""
