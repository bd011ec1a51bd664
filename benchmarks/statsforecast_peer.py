"""statsforecast's automatic models. It holds pandas back, so it may live in an environment of its own:

    python -m venv peer && peer/bin/pip install statsforecast
    STATSFORECAST_PYTHON=peer/bin/python pytest benchmarks/test_selection.py

That Python runs this file, with a job on its standard input.
"""

import importlib.util
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np

PYTHON = os.environ.get("STATSFORECAST_PYTHON") or (importlib.util.find_spec("statsforecast") and sys.executable)
ABSENT = "install statsforecast, or set STATSFORECAST_PYTHON to a Python that has it"
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # idle threads would spin on its clock


def forecasts(model, series, period, steps):
    """The arrays `mean`, `lo-80`, `hi-80`, `lo-95` and `hi-95`, each (series, steps), and the warm CPU `seconds`."""
    job = json.dumps(
        {"model": model, "series": [list(map(float, y)) for y in series], "period": period, "steps": steps}
    )
    done = subprocess.run([PYTHON, __file__], input=job, capture_output=True, text=True, check=True, env=ONE_THREAD)
    return {name: np.array(value) for name, value in json.loads(done.stdout).items()}


def _run(model, series, period, steps):
    from statsforecast import models

    def forecast(y):
        return getattr(models, model)(season_length=period).forecast(np.array(y), steps, level=[80, 95])

    forecast(min(series, key=len))
    start = time.process_time()
    found = [forecast(y) for y in series]
    seconds = time.process_time() - start
    return {name: [np.asarray(one[name]).tolist() for one in found] for name in found[0]} | {"seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    json.dump(_run(**json.load(sys.stdin)), sys.stdout)
