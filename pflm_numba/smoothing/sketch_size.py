"""From the options `sketch` and `sketch_size` to each term's sketch."""

from ..common.arrays import Array
from ..design.options import Options
from ..terms.term import Term
from ..terms.training import Sketch

# m = factor * d + extra for a statistical dimension d. The theory's log^4 n for ROS exceeds n at
# ordinary sizes, and is not needed in practice. Sampled rows mix nothing, so more are taken.
AUTO_SIZES = {"gaussian": (2, 8), "ros": (2, 8), "subsample": (4, 16)}
# A default sketch must cost little accuracy, so it has at least the larger of these sizes. If its
# design matrix would then exceed `MOST_CELLS`, it may shrink to the smaller.
DEFAULT_SIZES, MOST_CELLS = (500, 1000), 10**8
MIN_FEATURES = 200  # per linear predictor, however many there are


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


def _max_features(term: Term, n_eta: int) -> float:
    """The most features of an exact basis. The `n_eta` linear predictors share the limit."""
    return max(term.exact_rows / n_eta, MIN_FEATURES)


def needs_dimension(term: Term, options: Options, nobs: int, n_eta: int) -> bool:
    if options.sketch is None:
        return nobs > _max_features(term, n_eta)
    return term.sketches and isinstance(options.sketch, str) and options.sketch_size == "auto"


def sketch_for(
    term: Term, options: Options, nobs: int, n_eta: int, dimension: int | None
) -> Sketch | None:
    """`dimension` is given if the term `needs_dimension`."""
    if options.sketch is not None and term.sketches:
        size = sketch_size(options.sketch, options.sketch_size, nobs, dimension)
        return Sketch(options.sketch, size, options.random_state)
    if nobs <= (limit := _max_features(term, n_eta)):
        return None
    size = max(sketch_size("subsample", "auto", nobs, dimension), DEFAULT_SIZES[1])
    size = min(size, max(MOST_CELLS // nobs, DEFAULT_SIZES[0]))
    return Sketch("subsample", min(size, int(limit)) if n_eta > 1 else size, options.random_state)
