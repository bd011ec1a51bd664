"""Models of other libraries as a `StateSpace`. They are read by their attributes, so none of those is imported."""
