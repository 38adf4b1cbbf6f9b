"""Testing whether a term is row-wise: a row's value does not depend on the other rows."""

import ast
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError
from ..formula.functions import is_plain

# Matrix products are the only operators that sum over rows.
_PRODUCTS = re.compile(r"@|np\.(mat|vec)")


def is_row_wise(code: str, raw: pd.DataFrame, evaluate: Callable[[pd.DataFrame], Array]) -> bool:
    """Whether the call `code` gives the same values on subsets of the rows as on all of them.

    `evaluate` returns the call's columns for any subset of the rows of `raw`.
    """
    if is_plain(ast.parse(code.strip(), mode="eval"), ()) and not _PRODUCTS.search(code):
        return True
    full = evaluate(raw)
    finite = np.nan_to_num(full, posinf=0, neginf=0)
    # Dependence on other rows is most visible in the rows with extreme inputs or outputs.
    inputs = [pd.factorize(raw[name], sort=True)[0] for name in raw if name in code]
    rows = {0, len(raw) // 2, len(raw) - 1}
    for values in (*inputs, *finite.T[:3]):
        rows |= {int(values.argmin()), int(values.argmax())}
    atol = 1e-9 * np.ptp(finite, axis=0)
    for part in [*(np.array([row]) for row in rows), np.arange(len(raw))[::-2]]:
        try:
            subset = evaluate(raw.iloc[part])
        except InputError:
            return False
        if subset.shape != full[part].shape:
            return False
        if not np.isclose(subset, full[part], 1e-9, atol, equal_nan=True).all():
            return False
    return True
