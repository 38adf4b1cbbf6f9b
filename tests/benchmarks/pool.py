"""Replicates spread over processes of one thread each, with a progress bar."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numba
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def run_all(function, tasks, label):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(mp_context=context, initializer=one_thread) as pool:
        return list(
            tqdm(pool.map(function, *zip(*tasks, strict=True)), label, len(tasks), mininterval=5)
        )


def one_thread():
    numba.set_num_threads(1)
    threadpool_limits(1)
