"""A user's own estimator: one step in plain NumPy, traced and run as a scan."""
