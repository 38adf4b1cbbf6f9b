import os

if "PYTEST_XDIST_WORKER" in os.environ:  # Waiting threads must not spin on another worker's core.
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "quick",
    max_examples=int(os.environ.get("PFLM_EXAMPLES", 25)),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture
def data():
    """Sixty rows: a response, a spectrum at 900, 910, ... 1090, a number and a label."""
    rng = np.random.default_rng(0)
    curves = rng.normal(size=(60, 20)).cumsum(axis=1)
    frame = pd.DataFrame(curves, columns=[f"nir_{t}" for t in range(900, 1100, 10)])
    age, batch = rng.integers(20, 70, 60).astype(float), np.tile(["a", "b", "c"], 20)
    y = curves[:, 5:12].mean(axis=1) + 0.05 * age + (batch == "b") + 0.3 * rng.normal(size=60)
    return frame.assign(y=y, age=age, batch=batch)
