"""The calibration text that comes with jlcm. It stands in for most of a model's own English."""

import tomllib
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files

from jlcm.text.sampling import draw_across
from jlcm.tokenizing.rows import cut_rows, in_vocabulary
from jlcm.tokenizing.tokenizer import Tokenizer

_MOST_PASSES = 6  # Each step of a long run takes a share of the text, and should still meet it all.


@dataclass
class Primer:
    tokenizer: Tokenizer | None
    vocab_size: int

    @cached_property
    def _tokens(self) -> list[int]:
        """Read on demand, since a run on the user's text alone needs none."""
        assert self.tokenizer is not None
        file = files(__package__).joinpath("primer.toml")
        text = "\n".join(tomllib.loads(file.read_text(encoding="utf-8")).values())
        return in_vocabulary(self.tokenizer.encode(text), self.vocab_size)

    def rows(self, length: int, most: int) -> list[list[int]]:
        """Whole rows, from all over the text."""
        if self.tokenizer is None:
            return []
        passes = min(_MOST_PASSES, 1 + most * length // max(1, len(self._tokens)))
        cut = cut_rows(self._tokens * passes, length, self.tokenizer.opening)
        rows = [row for row in cut if len(row) == length]
        return [rows[number] for number in draw_across(len(rows), most)]
