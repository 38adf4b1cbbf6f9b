"""The few operations that have a fast form in `internal`, and a plain one in `public`.

| Operation | Does |
|---|---|
| `dot(a, b, count)` | The dot product of the first `count` entries |
| `add_scaled(target, scale, source, count)` | Adds `scale * source` to those of `target` |
| `add_four(target, scales, sources, count)` | The same for four sources, in one pass |
| `add_gram(out, rows)` | Adds `rows @ rows.T` to `out`, at least on and below the diagonal |
| `subtract_above(factor, start, stop)` | Takes the rows above `start` out of a panel of a factor |
| `combine_columns(out, coefs, columns)` | Writes `coefs.T @ columns`, given those two flat |
| `column_products(out, rows, columns)` | Writes `columns @ rows.T`, with `out` and `columns` flat |
| `butterfly(radix, lanes)` | Builds `f(a, start, stride)`, one Hadamard butterfly in place |
| `transform_64(a, start, stride)` | The whole transform of eight vectors |
| `keep_apart()` | Stops LLVM from copying the calling step into its callers |
| `announcing_compiles()` | A context in which a wait for the compiler is announced |
| `overloads_of(function)` | The functions that `numba.extending.overload` has registered for one |
| `start_numba()` | Gets Numba ready for its first call, sooner than it would by itself |

Every copy of a vectorised loop is optimised again at each level above it, and that is most of the
time spent compiling. So a step with such a loop calls `keep_apart`.
"""

from typing import TYPE_CHECKING

from .jit import USES_INTERNALS

if TYPE_CHECKING or not USES_INTERNALS:
    from .public import (
        add_four,
        add_gram,
        add_scaled,
        announcing_compiles,
        butterfly,
        column_products,
        combine_columns,
        dot,
        keep_apart,
        overloads_of,
        start_numba,
        subtract_above,
        transform_64,
    )
else:
    from .internal.butterflies import butterfly, transform_64
    from .internal.compiler import announcing_compiles, keep_apart, overloads_of, start_numba
    from .internal.products import add_gram, column_products, combine_columns, subtract_above
    from .internal.vectors import add_four, add_scaled, dot

__all__ = [
    "add_four",
    "add_gram",
    "add_scaled",
    "announcing_compiles",
    "butterfly",
    "column_products",
    "combine_columns",
    "dot",
    "keep_apart",
    "overloads_of",
    "start_numba",
    "subtract_above",
    "transform_64",
]
