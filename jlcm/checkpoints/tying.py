"""Telling a tied head that was saved twice from one that was trained apart. Needs no torch."""

from collections.abc import Iterable

import numpy as np

# Rounding to a precision of p bits leaves a relative error of about 2**(1 - p). For a quantized
# type, p is its bits a weight.
FLOAT_PRECISIONS = {"F16": 13.0, "BF16": 10.0, "F32": 26.0, "F64": 55.0}
_SLACK, _ROW_SLACK = 1.5, 4.0


def same_but_for_rounding(
    slabs: Iterable[tuple[np.ndarray, np.ndarray]], first: float, second: float
) -> bool:
    """Whether two matrices of these precisions, given some rows at a time, had one original.

    Each row is judged too, since a fine-tune may have trained only its new tokens.
    """
    expected = 0.0 if first == second else 4.0 ** (1 - first) + 4.0 ** (1 - second)
    for a, b in slabs:
        errors, sizes = np.square(a - b).sum(1), np.square(a).sum(1)
        rows_agree = errors <= _ROW_SLACK**2 * expected * (sizes + sizes.mean() / 100)
        if not (rows_agree.all() and errors.sum() <= _SLACK**2 * expected * sizes.sum()):
            return False
    return True
