"""The NumPy front end of the graph: a plain function is called on stand-ins, which record what it computes."""

# These teach the tracers NumPy's functions.
from fastest.tracing import linalg as linalg
from fastest.tracing import routines as routines
