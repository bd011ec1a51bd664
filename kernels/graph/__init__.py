"""Computations as graphs of operations on numbers: building, simplifying, differentiating, and writing them as code."""
