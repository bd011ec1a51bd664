"""Ready `build` functions for `fit`, which know their parameters' `names`, their `bounds` and a `start(y)`.

`auto_arima` and `auto_ets` are sets of them, for `select`.
"""

from fastest.fitting.arima import arima
from fastest.fitting.auto_arima import auto_arima
from fastest.fitting.auto_ets import auto_ets
from fastest.fitting.ets import ets
from fastest.fitting.structural import structural

__all__ = ["arima", "auto_arima", "auto_ets", "ets", "structural"]
