"""Fit 8 GB of curves on two local workers of 2 GB: python tests/benchmarks/cluster.py [rows]."""

import resource
import sys
import time

import dask.dataframe as dd
from distributed import Client, LocalCluster

import pflm_numba as pflm

PARTITION_ROWS = 10_000


def partition(seed):
    return pflm.datasets.simulate(PARTITION_ROWS, random_state=seed)[0]


def peak_megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1"}
    with LocalCluster(dashboard_address=None, **workers) as cluster, Client(cluster) as client:
        frame = dd.from_map(partition, range(rows // PARTITION_ROWS), meta=partition(0).iloc[:0])
        pflm.fit("y ~ fn(X) + .", frame.partitions[:2])  # compiles, and imports on the workers
        start = time.perf_counter()
        frame.map_partitions(lambda part: part.iloc[:1].copy(), meta=frame).compute()
        print(f"making the data once: {time.perf_counter() - start:.1f} s")
        start = time.perf_counter()
        fit = pflm.fit("y ~ fn(X) + .", frame, criterion="cv")
        print(f"fit: {time.perf_counter() - start:.1f} s, {fit}, {fit.cv_errors.shape} searched")
        print(
            f"peak MB: driver {peak_megabytes()}, workers {[*client.run(peak_megabytes).values()]}"
        )
