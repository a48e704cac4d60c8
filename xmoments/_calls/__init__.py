"""One call: its plan, the check of that, the road that it takes, and its result."""
