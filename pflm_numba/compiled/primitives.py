"""The few operations that have a fast form in `internal`, and a plain one in `public`.

| Operation | Does |
|---|---|
| `dot(a, b, count)` | The dot product of the first `count` entries |
| `add_scaled(target, scale, source, count)` | Adds `scale * source` to `target[:count]` |
| `add_four(target, scales, sources, count)` | `add_scaled` for four sources, in one pass |
| `add_gram(out, rows)` | Adds `rows @ rows.T` to `out`, at least on and below the diagonal |
| `subtract_above(factor, start, stop)` | Updates a Cholesky panel by the rows above `start` |
| `combine_columns(out, coefs, columns)` | Writes `coefs.T @ columns`, with both inputs flat |
| `column_products(out, rows, columns)` | Writes `columns @ rows.T`, with `out` and `columns` flat |
| `diagonalise(matrix, eigenvalues)` | Replaces a symmetric matrix by its eigenvectors, as rows |
| `butterfly(radix, lanes)` | Builds `f(a, start, stride)`, one Hadamard butterfly in place |
| `transform_64(a, start, stride)` | The Hadamard transform of eight SIMD vectors |
| `by_reference(record)` | The named tuple, in a form that is cheap to pass to subroutines |
| `no_inline()` | Stops LLVM from inlining the calling function into its callers |
| `announcing_compiles()` | A context in which compiling is announced, and pauses the collector |
| `overloads_of(function)` | The functions that `numba.extending.overload` has registered for one |
| `start_numba()` | Initialises Numba, faster than its first call would |

Each inlined copy of a loop is optimised by itself. So a subroutine with a loop calls `no_inline`.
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
        by_reference,
        column_products,
        combine_columns,
        diagonalise,
        dot,
        no_inline,
        overloads_of,
        start_numba,
        subtract_above,
        transform_64,
    )
else:
    from .internal.butterflies import butterfly, transform_64
    from .internal.compiler import announcing_compiles, no_inline, overloads_of, start_numba
    from .internal.products import (
        add_gram,
        column_products,
        combine_columns,
        diagonalise,
        subtract_above,
    )
    from .internal.records import by_reference
    from .internal.vectors import add_four, add_scaled, dot

__all__ = [
    "add_four",
    "add_gram",
    "add_scaled",
    "announcing_compiles",
    "butterfly",
    "by_reference",
    "column_products",
    "combine_columns",
    "diagonalise",
    "dot",
    "no_inline",
    "overloads_of",
    "start_numba",
    "subtract_above",
    "transform_64",
]
