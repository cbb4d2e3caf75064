"""A long text's tokens, cut into inputs for a model."""

from collections.abc import Iterable, Sequence


def cut_rows(tokens: Sequence[int], length: int, opening: Sequence[int]) -> list[list[int]]:
    """Rows of `length` tokens, of which the last may be shorter. There is at least one.

    Each starts with `opening`: a model that was trained with a BOS token is lost without it.
    """
    return [row_at(tokens, start, length, opening) for start in row_starts(tokens, length, opening)]


def row_starts(tokens: Sequence[int], length: int, opening: Sequence[int]) -> range:
    first = len(opening) if list(tokens[: len(opening)]) == list(opening) else 0
    return range(first, max(len(tokens), first + 1), length - len(opening))


def row_at(tokens: Sequence[int], start: int, length: int, opening: Sequence[int]) -> list[int]:
    return [*opening, *tokens[start : start + length - len(opening)]]


def in_vocabulary(tokens: Iterable[int], size: int) -> list[int]:
    """For a text of our own choosing, since a tokenizer may have more tokens than its model."""
    return [min(token, size - 1) for token in tokens]
