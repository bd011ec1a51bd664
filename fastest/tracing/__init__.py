"""From a plain NumPy function to a program for its values and its Jacobian, by calling it on stand-ins."""

from fastest.tracing import routines as routines  # it teaches the tracers NumPy's functions
