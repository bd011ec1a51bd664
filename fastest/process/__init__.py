"""`Process`: a model that is given by random functions in plain NumPy."""
