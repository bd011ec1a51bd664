"""Models that switch between modes."""
