"""The in-place fast Walsh-Hadamard transform, on flat arrays.

The Hadamard matrix H of order 2^k is the k-fold Kronecker power of [[1, 1], [1, -1]], so H x takes
k stages of butterflies, or O(n log n) in all (Fino and Algazi, 1976). A stage with stride h and
radix r combines the r numbers h apart in each run of h * r. An axis of length n, whose own stride
is `inner`, takes the stages from stride `inner` up to `inner * n`.
"""

import numpy as np

from ..common.arrays import Array
from .jit import LANES, integer, loop, subroutine
from .primitives import add_scaled, butterfly, no_inline, transform_64
from .threads import launch

# The numbers of doubles that a block may have, to stay in each level of the cache.
L1_CELLS = 2**11
L2_CELLS = 2**16

vector_8, vector_4, vector_2 = (butterfly(radix, LANES) for radix in (8, 4, 2))
scalar_8, scalar_4, scalar_2 = (butterfly(radix, 1) for radix in (8, 4, 2))


@subroutine
def _stage(a: Array, start: int, stop: int, stride: int, radix: int, low: int, high: int) -> None:
    """One stage over a[start:stop], for the offsets low:high within each stride."""
    no_inline()
    vector_end = high - (high - low) % LANES
    for run in range(start, stop, stride * radix):
        for i in range(run + low, run + vector_end, LANES):
            if radix == 8:
                vector_8(a, i, stride)
            elif radix == 4:
                vector_4(a, i, stride)
            else:
                vector_2(a, i, stride)
        for i in range(run + vector_end, run + high):
            if radix == 8:
                scalar_8(a, i, stride)
            elif radix == 4:
                scalar_4(a, i, stride)
            else:
                scalar_2(a, i, stride)


@subroutine
def _stages(a: Array, start: int, stop: int, stride: int, span: int) -> None:
    """All stages over a[start:stop], from this `stride` up to `span`."""
    no_inline()
    if stride == 1 and span >= 64:
        for i in range(start, stop, 64):
            transform_64(a, i, LANES)
        stride = 64
    while stride < span:
        radix = min(8, span // stride)
        _stage(a, start, stop, stride, radix, integer(0), stride)
        stride *= radix


@subroutine
def _transform_run(a: Array, start: int, inner: int, span: int) -> None:
    """Transform a[start:start + span], finishing each piece that fits in L1 before the next."""
    piece = inner
    while piece * 8 <= min(span, 2 * L1_CELLS):
        piece *= 8
    for first in range(start, start + span, piece):
        _stages(a, first, first + piece, inner, piece)
    _stages(a, start, start + span, piece, span)


@loop
def _short_stages(worker: int, n_workers: int, a: Array, inner: int, span: int) -> None:
    runs = len(a) // span
    for run in range(runs * worker // n_workers, runs * (worker + 1) // n_workers):
        _transform_run(a, run * span, inner, span)


@loop
def _long_stage(worker: int, n_workers: int, a: Array, stride: int, radix: int) -> None:
    low, high = stride * worker // n_workers, stride * (worker + 1) // n_workers
    _stage(a, integer(0), len(a), stride, radix, low, high)


def transform(flat: Array, length: int, inner: int) -> None:
    """Transform the middle axis of a contiguous array of shape (-1, length, inner)."""
    span, end, tasks = inner, inner * length, flat.size // L2_CELLS
    while span < end and span * 2 <= L2_CELLS:
        span *= 2
    if span > inner:
        launch(_short_stages, tasks, flat, inner, span)
    while span < end:
        radix = min(8, end // span)
        launch(_long_stage, tasks, flat, span, radix)
        span *= radix


@subroutine
def _parity(bits: int) -> int:
    odd = 0
    while bits:
        odd, bits = odd ^ 1, bits & (bits - 1)
    return odd


@loop
def add_kept_rows(
    worker: int,
    n_workers: int,
    x: Array,
    first: int,
    signs: Array,
    mean_weights: Array,
    kept: Array,
    height: int,
    out: Array,
) -> None:
    """The subsampled randomised Hadamard transform: the rows `kept` of H diag(signs) X.

    `x` holds the rows of X from `first` on, and their contribution is added to out[worker]. H is a
    Kronecker product, so each block of `height` rows is transformed in cache, and only the kept
    rows are carried through the remaining stages. `first` is a multiple of `height`. The last row
    of `out` gets the mean curve under `mean_weights`, which saves a pass over X.
    """
    rows, points = x.shape
    # Rows are padded to whole vectors; the padding stays zero.
    width = (points + LANES - 1) // LANES * LANES
    block = np.zeros(height * width)
    for top in range(worker * height, rows, n_workers * height):
        for i in range(height):
            target = block[i * width :]
            for t in range(points):
                target[t] = 0.0
            if top + i < rows:
                add_scaled(target, signs[first + top + i], x[top + i], points)
                add_scaled(
                    out[worker, len(kept)], mean_weights[first + top + i], x[top + i], points
                )
        _transform_run(block, integer(0), width, height * width)
        for k in range(len(kept)):
            sign = 1.0 - 2.0 * _parity(kept[k] & (first + top))
            add_scaled(out[worker, k], sign, block[kept[k] % height * width :], points)
