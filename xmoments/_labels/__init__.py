"""Finds variables by their names, and matches arrays by their labels."""
