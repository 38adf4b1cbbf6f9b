"""Whether a term gives each row the same values alone as it does among the others."""

import ast
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ..common.arrays import Array
from ..errors import InputError
from ..formula.functions import is_plain

_PRODUCTS = re.compile(r"@|np\.(mat|vec)")  # The only arithmetic that sums over rows.


def is_row_wise(code: str, raw: pd.DataFrame, evaluate: Callable[[pd.DataFrame], Array]) -> bool:
    """Whether the call `code` gives a row the same values alone as among the others.

    `evaluate` gives its columns for any of the rows of `raw`.
    """
    if is_plain(ast.parse(code.strip(), mode="eval"), ()) and not _PRODUCTS.search(code):
        return True
    together = evaluate(raw)
    finite = np.nan_to_num(together, posinf=0, neginf=0)
    # Whatever is taken from other rows, a row that is extreme going in or coming out shows it.
    inputs = [pd.factorize(raw[name], sort=True)[0] for name in raw if name in code]
    rows = {0, len(raw) // 2, len(raw) - 1}
    for values in (*inputs, *finite.T[:3]):
        rows |= {int(values.argmin()), int(values.argmax())}
    slack = 1e-9 * np.ptp(finite, axis=0)
    for part in [*(np.array([row]) for row in rows), np.arange(len(raw))[::-2]]:
        try:
            apart = evaluate(raw.iloc[part])
        except InputError:
            return False
        if apart.shape != together[part].shape:
            return False
        if not np.isclose(apart, together[part], 1e-9, slack, equal_nan=True).all():
            return False
    return True
