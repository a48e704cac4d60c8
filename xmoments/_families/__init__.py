"""The fields of a state, and the formulas that turn them into estimates. Plain Python."""
