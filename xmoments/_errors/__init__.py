"""How sure a result is: parts, the jackknife, comparisons and tests."""
