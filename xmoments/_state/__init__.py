"""States that users hold, merge and save."""
