"""Signals known by their covariances."""
