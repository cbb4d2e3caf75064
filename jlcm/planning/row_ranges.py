"""Cutting a vocabulary into ranges of rows that may each have a width. Needs no torch.

Tokenizers number their tokens roughly by frequency, so a few ranges hold most of what a width for
each row would gain, and no order has to be stored.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import accumulate, pairwise

_LEVELS = 6
_MOST_RUNS = 128
_SHORTEST_RUN = 512


def run_rows(rows: int) -> int:
    """The rows that are measured together, a power of two. The last run may be short."""
    return max(_SHORTEST_RUN, 1 << ((rows - 1) // _MOST_RUNS).bit_length())


def run_starts(rows: int) -> list[int]:
    return list(range(0, rows, run_rows(rows)))


def sensitivity_of(levels: Sequence[float], rows: int, start: int, stop: int) -> float:
    """Of the rows from `start` to `stop`."""
    return sum(levels[start // run_rows(rows) : -(-stop // run_rows(rows))])


def levelled(rows: int, runs: float | Sequence[float]) -> list[float]:
    """The runs' sensitivities, made even within a few ranges, so that widths seldom change.

    A range's best width is ½·log₂ of its sensitivity a row, and a constant. So the cuts that need
    the fewest bits minimise the sum of that over the rows.
    """
    if not isinstance(runs, Sequence):
        return [runs]
    edges, totals, count = [*run_starts(rows), rows], [0.0, *accumulate(runs)], len(runs)

    def level(first: int, last: int) -> float:
        return max(totals[last] - totals[first], 1e-200) / (edges[last] - edges[first])

    def bits(first: int, last: int) -> float:
        return (edges[last] - edges[first]) * math.log(level(first, last))

    @cache
    def best(first: int, ranges: int) -> tuple[float, tuple[int, ...]]:
        options: list[tuple[float, tuple[int, ...]]] = [(bits(first, count), (first, count))]
        for cut in range(first + 1, count) if ranges > 1 else ():
            rest, cuts = best(cut, ranges - 1)
            options.append((bits(first, cut) + rest, (first, *cuts)))
        return min(options)

    return [
        level(first, last) * (edges[run + 1] - edges[run])
        for first, last in pairwise(best(0, _LEVELS)[1])
        for run in range(first, last)
    ]
