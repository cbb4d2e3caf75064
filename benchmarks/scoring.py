"""A language model compressed by jlcm or a peer, and scored against the original."""

import argparse
import ctypes
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from torch import Tensor

from benchmarks import peers
from benchmarks.processes import Results, jlcm
from benchmarks.samples import language_model
from benchmarks.tables import parser_of_rows
from jlcm.checkpoints.checkpoint import Checkpoint, open_checkpoint
from jlcm.checkpoints.source import locate
from jlcm.evaluation.perplexity import perplexity
from jlcm.evaluation.predictors import Predictor, TorchPredictor, Tree
from jlcm.palette.palette import Weight
from jlcm.storage.folder import read_folder
from jlcm.storage.manifest import COMPRESSED, read_manifest
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

ALPHAS = (3.9, 5.2, 7.0)
NEAREST_TYPES = ("IQ4_XS", "IQ3_XXS", "IQ2_XS")  # Of llama.cpp, for each α.


def parser_for(description: str | None) -> argparse.ArgumentParser:
    parser = parser_of_rows(description)
    add = parser.add_argument
    add("--wikitext", type=Path, required=True, help="a folder with valid.txt and test.txt")
    add("--ggml", help="the path of llama.cpp's libggml-base")
    add("--work", type=Path, required=True, help="finished steps are kept here")
    return parser


def text_of(path: Path) -> str:
    return "\n".join(map(str, read_documents(path)))


@dataclass
class _Remembered:
    """The original's predictions for one text, computed once for all the rows."""

    predictor: Predictor
    known: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.context, self.engine = self.predictor.context, self.predictor.engine

    def log_probabilities(self, trees: Sequence[Tree]) -> Iterator[Tensor]:
        self.known = self.known or list(self.predictor.log_probabilities(trees))
        return iter(self.known)


@dataclass
class Subject:
    """One of the real models. `texts` has each text that is scored, and its number of windows."""

    name: str
    args: argparse.Namespace
    texts: Mapping[str, tuple[str, int]]

    @cached_property
    def source(self) -> str:
        return language_model(self.name, self.args.work)

    @cached_property
    def checkpoint(self) -> Checkpoint:
        return open_checkpoint(locate(self.source))

    @cached_property
    def _references(self) -> dict[str, _Remembered]:
        original = TorchPredictor(self.checkpoint.config, self.checkpoint)
        return {name: _Remembered(original) for name in self.texts}

    @cached_property
    def _importance(self) -> dict[str, Tensor]:
        return peers.importance_matrix(self.checkpoint, self.args.wikitext / "valid.txt")

    def folder(self, row: str) -> Path:
        return self.args.work / row.replace(", ", "-").replace("α = ", "").replace(" ", "-")

    def _compress(self, row: str, *options: object) -> dict[str, Any]:
        cost = jlcm("compress", self.source, *options, "-o", self.folder(row)).cost()
        manifest = read_manifest(self.folder(row), COMPRESSED)
        bits = 8 * manifest["weight_bytes"] / manifest["record"]["parameters"]
        return {"Bits": round(bits, 2), "CPU minutes": cost["CPU minutes"]}

    def ours(self, row: str, *options: object) -> dict[str, Any]:
        results = Results(self.args.work / "compressed.jsonl")
        made = results.once(f"compress {row}", partial(self._compress, row, *options))
        return made | self.score(read_folder(self.folder(row)).weights)

    def peer(self, method: str) -> dict[str, Any]:
        """`method` is a type of llama.cpp's, or "coremltools"."""
        start = time.process_time()
        if method == "coremltools":
            weights, bits = peers.by_coremltools(self.checkpoint)
        else:
            ggml = ctypes.CDLL(self.args.ggml)
            weights, bits = peers.by_llama_cpp(self.checkpoint, self._importance, method, ggml)
        minutes = (time.process_time() - start) / 60
        return {"Bits": round(bits, 2), "CPU minutes": round(minutes, 1)} | self.score(weights)

    def score(self, weights: Mapping[str, Weight] | None = None) -> dict[str, Any]:
        """With no weights, the original is scored."""
        tokenizer, scores = Tokenizer(self.checkpoint.assets), {}
        for name, (text, windows) in self.texts.items():
            reference = self._references[name]
            model = TorchPredictor(self.checkpoint.config, weights) if weights else reference
            found = perplexity(model, tokenizer.encode(text), windows, reference, tokenizer.opening)
            scores[f"{name}: perplexity"] = round(found["perplexity"], 2)
            scores[f"{name}: KL"] = round(found["kl_divergence"], 3)
        return scores
