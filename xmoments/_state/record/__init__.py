"""The record of what went into a state, by which a merge knows that it would count points twice."""
