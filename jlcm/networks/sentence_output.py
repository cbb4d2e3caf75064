"""What a sentence embedder returns. It has a file of its own because it needs transformers."""

from dataclasses import dataclass

from torch import Tensor
from transformers.utils import ModelOutput


@dataclass
class SentenceOutput(ModelOutput):
    last_hidden_state: Tensor | None = None
    sentence_embedding: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor, ...] | None = None

    @property
    def pooler_output(self) -> Tensor | None:
        """The encoder's own pooler was never trained for such a model."""
        return self.sentence_embedding
