"""Kernels for maps of an interval. They use no fused multiply-add on orbits, which match NumPy bit for bit."""
