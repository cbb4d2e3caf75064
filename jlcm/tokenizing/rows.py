"""A long text's tokens, cut into inputs for a model."""

from collections.abc import Sequence


def cut_rows(tokens: Sequence[int], length: int, opening: Sequence[int]) -> list[list[int]]:
    """Rows of `length` tokens, of which the last may be shorter. There is at least one.

    Each starts with `opening`: a model that was trained with a BOS token is lost without it.
    """
    if list(tokens[: len(opening)]) == list(opening):
        tokens = tokens[len(opening) :]
    body = length - len(opening)
    return [[*opening, *tokens[i : i + body]] for i in range(0, max(len(tokens), 1), body)]
