"""Numba code: arrays in, arrays out, a status back. Internal: nothing here is a public interface."""
