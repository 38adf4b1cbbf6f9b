"""The in-place fast Walsh-Hadamard transform, on flat arrays.

A stage with stride h and radix r mixes the r numbers h apart in each run of h * r. An axis of
length n with `inner` numbers behind it takes the stages from stride `inner` up to `inner * n`.
"""

import numpy as np

from ..common.arrays import Array
from .jit import LANES, integer, loop, step
from .primitives import add_scaled, butterfly, keep_apart, transform_64
from .threads import launch

L1_CELLS = 2**11
L2_CELLS = 2**16

vector_8, vector_4, vector_2 = (butterfly(radix, LANES) for radix in (8, 4, 2))
scalar_8, scalar_4, scalar_2 = (butterfly(radix, 1) for radix in (8, 4, 2))


@step
def _stage(a: Array, start: int, stop: int, stride: int, radix: int, low: int, high: int) -> None:
    """One stage over a[start:stop], for the offsets low:high within each stride."""
    keep_apart()
    whole = high - (high - low) % LANES
    for run in range(start, stop, stride * radix):
        for i in range(run + low, run + whole, LANES):
            if radix == 8:
                vector_8(a, i, stride)
            elif radix == 4:
                vector_4(a, i, stride)
            else:
                vector_2(a, i, stride)
        for i in range(run + whole, run + high):
            if radix == 8:
                scalar_8(a, i, stride)
            elif radix == 4:
                scalar_4(a, i, stride)
            else:
                scalar_2(a, i, stride)


@step
def _stages(a: Array, start: int, stop: int, stride: int, span: int) -> None:
    keep_apart()
    if stride == 1 and span >= 64:
        for i in range(start, stop, 64):
            transform_64(a, i, LANES)
        stride = 64
    while stride < span:
        radix = min(8, span // stride)
        _stage(a, start, stop, stride, radix, integer(0), stride)
        stride *= radix


@step
def _transform_run(a: Array, start: int, inner: int, span: int) -> None:
    """Transform a[start:start + span], finishing each piece that fits in L1 before the next."""
    piece = inner
    while piece * 8 <= min(span, 2 * L1_CELLS):
        piece *= 8
    for first in range(start, start + span, piece):
        _stages(a, first, first + piece, inner, piece)
    _stages(a, start, start + span, piece, span)


@loop
def _short_stages(part: int, parts: int, a: Array, inner: int, span: int) -> None:
    runs = len(a) // span
    for run in range(runs * part // parts, runs * (part + 1) // parts):
        _transform_run(a, run * span, inner, span)


@loop
def _long_stage(part: int, parts: int, a: Array, stride: int, radix: int) -> None:
    low, high = stride * part // parts, stride * (part + 1) // parts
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


@step
def _parity(bits: int) -> int:
    odd = 0
    while bits:
        odd, bits = odd ^ 1, bits & (bits - 1)
    return odd


@loop
def add_kept_rows(
    part: int,
    parts: int,
    x: Array,
    first: int,
    signs: Array,
    shares: Array,
    kept: Array,
    height: int,
    out: Array,
) -> None:
    """Add to out[part] what rows `first`... of X give to the rows `kept` of H diag(signs) X.

    H is a Kronecker product, so each block of `height` rows is transformed in cache, and only
    the kept rows are carried through the remaining stages. `first` is a multiple of `height`.
    The last row of `out` gets the mean curve under `shares`, which saves a pass over X.
    """
    rows, points = x.shape
    # Rows are padded to whole vectors; the padding stays zero.
    width = (points + LANES - 1) // LANES * LANES
    block = np.zeros(height * width)
    for top in range(part * height, rows, parts * height):
        for i in range(height):
            target = block[i * width :]
            for t in range(points):
                target[t] = 0.0
            if top + i < rows:
                add_scaled(target, signs[first + top + i], x[top + i], points)
                add_scaled(out[part, len(kept)], shares[first + top + i], x[top + i], points)
        _transform_run(block, integer(0), width, height * width)
        for k in range(len(kept)):
            sign = 1.0 - 2.0 * _parity(kept[k] & (first + top))
            add_scaled(out[part, k], sign, block[kept[k] % height * width :], points)
