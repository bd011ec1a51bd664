"""The decorator of a function that only kernels call."""

from numba.extending import register_jitable

# As `jit`, but with no entry from Python, which for a small function is much of the time to compile it.
inner = register_jitable(fastmath=False, error_model="numpy", no_cfunc_wrapper=True)
