"""One step of each filter, written once in the algebra of `base.matrix`, and so run in Python or built into a graph."""
