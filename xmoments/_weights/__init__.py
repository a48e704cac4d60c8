"""Ways to make weights."""
