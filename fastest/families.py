"""Ready `build` functions for `fit`, which know their parameters' `names`, their `bounds` and a `start(y)`."""

from fastest.fitting.arima import arima
from fastest.fitting.structural import structural

__all__ = ["arima", "structural"]
