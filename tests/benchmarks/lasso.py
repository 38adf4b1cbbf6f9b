"""The cross-validated lasso against adelie's: python tests/benchmarks/lasso.py [PYTHON].

adelie needs NumPy 1, so give the interpreter of an environment that has it. Both sides use two
threads, five folds and 50 values of the penalty over the same range, and then fit all rows.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from defaults import only_scalars

import pflm_numba as pflm

PEER = """
import sys, time, adelie, numpy as np
y, Z = np.load("y.npy"), np.asfortranarray(np.load("Z.npy"))
glm = getattr(adelie.glm, sys.argv[1])(y)
options = dict(n_threads=2, progress_bar=False)
times = []
for _ in range(3):
    start = time.perf_counter()
    found = adelie.cv_grpnet(
        Z, glm, n_folds=5, lmda_path_size=50, min_ratio=float(sys.argv[2]), seed=0, **options
    )
    adelie.grpnet(Z, glm, lmda_path=found.lmdas[: found.best_idx + 1], early_exit=False, **options)
    times.append(time.perf_counter() - start)
print(min(times))
"""
CASES = {
    "50,000 rows, 300 scalars": (50_000, 300, "gaussian"),
    "50,000 rows, 300 scalars, binomial": (50_000, 300, "binomial"),
    "500 rows, 20,000 scalars": (500, 20_000, "gaussian"),
    "500 rows, 20,000 scalars, binomial": (500, 20_000, "binomial"),
}


def time_peer(python, task):
    depth = 0.03 if 2 * task.Z.shape[1] > len(task.y) else 1e-3
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "y.npy"), task.y.astype(float))
        np.save(Path(folder, "Z.npy"), task.Z)
        command = [python, "-c", PEER, task.family, str(depth)]
        return float(subprocess.check_output(command, cwd=folder))


def time_ours(task):
    start = time.perf_counter()
    pflm.fit_arrays(task.y, None, task.Z, family=task.family)
    return time.perf_counter() - start


if __name__ == "__main__":
    for label, sizes in CASES.items():
        task = only_scalars(np.random.default_rng(0), *sizes)
        theirs = time_peer(sys.argv[1] if sys.argv[1:] else sys.executable, task)
        ours = min(time_ours(task) for _ in range(3))
        print(f"| {label} | {ours:.2g} s | {theirs:.2g} s | {theirs / ours:.1f}x |", flush=True)
