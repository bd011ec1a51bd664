"""The errors that the library adds to Python's own."""


class EstimationError(ValueError):
    """A model turned out to be impossible while running. The message gives the step and the likely cause."""
