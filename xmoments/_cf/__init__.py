"""What attributes mean: units, times, bounds and roles."""
