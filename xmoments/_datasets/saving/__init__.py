"""Writes results as CF files and as tables."""
