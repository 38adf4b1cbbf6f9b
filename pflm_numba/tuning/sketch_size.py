"""From the option `sketch_size` to a number."""

from ..arrays import Array

# m = factor * d + extra for a statistical dimension d. The theory's log^4 n for ROS exceeds n at
# ordinary sizes, and is not needed in practice. Sampled rows mix nothing, so more are taken.
AUTO_SIZES = {"gaussian": (2, 8), "ros": (2, 8), "subsample": (4, 16)}


def cube_root(n: int) -> int:
    root: int = round(n ** (1 / 3))
    return root - (root**3 > n)


def sketch_size(method: str | Array, size: int | str, nobs: int, dimension: int | None) -> int:
    """The size that the options ask for. `dimension` is the statistical one, for "auto"."""
    if not isinstance(method, str):
        return len(method)
    if dimension is not None:
        factor, extra = AUTO_SIZES[method]
        size = factor * dimension + extra
    return min(cube_root(nobs) if size == "cube-root" else int(size), nobs)
