"""Many searches for a minimum, side by side."""
