"""Linearisation, sigma points and integration, around the Riccati step of the linear kernels."""
