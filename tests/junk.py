"""Wrong shapes, types and values to throw at public calls, and what counts as coping with them."""

import math
import re

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import fastest as fe

SHAPES = arrays.array_shapes(min_dims=0, max_dims=3, min_side=0, max_side=4)
ODD = [
    *(None, True, "a", b"a", "exhaustive", 1j, {}, {1}, object(), [], [[]], [[0], [0, 1]], [None], range(3), abs),
    *(-1, 0, 1, 2, 3, 2**61, 10**400, 0.5, -0.0, 5e-324, 1e-300, 1 - 2**-53, 1e308, math.inf, math.nan),
    *([-1e308, 1e308], [1e308, 1e308], [0, 5e-324, 1], np.ma.masked, np.datetime64(1, "s"), fe.per_step([0.0, 1.0])),
    *(lambda: 0, lambda x: None, lambda x: "a", lambda x: 0.5, lambda x: 1 / x, lambda x: x[0], fe.chaos.tent(2)),
]
JUNK = st.one_of(
    st.sampled_from(ODD),
    st.sampled_from(ODD),
    st.floats(),
    arrays.arrays(np.float64, SHAPES, elements=st.floats(0, 1)),
    arrays.arrays(np.int8, SHAPES, elements=st.integers(-1, 3)),
    arrays.arrays(st.sampled_from(["f8", ">f4", "f2", "u8", "?", "c16", "U1"]), SHAPES),
)


def outcome_is_finite_or_a_clear_error(call, arguments, words):
    """`call` returns arrays. A clear error is raised by the library itself, and holds one of `words`."""
    try:
        results = call(**arguments)
    except (ValueError, TypeError, MemoryError) as error:
        message, frame = str(error), error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
    else:
        return all(np.isfinite(result).all() for result in results)
    ours = frame.tb_frame.f_globals["__name__"].startswith("fastest.")
    return ours and any(re.search(rf"\b{word}\b", message) for word in [*words, "GB"])
