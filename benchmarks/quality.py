"""Quality against size on SmolLM2-135M: jlcm at each effort, beside llama.cpp and coremltools.

Calibration uses WikiText-2's validation text, unless a row says otherwise. Scores are on its test
text, and on the Python reference manual as text of another kind.
KL divergence is from the original model.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from functools import cached_property, partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

from torch import Tensor

from benchmarks.processes import Results, jlcm, print_table, python
from benchmarks.quality_plot import plot
from benchmarks.samples import SMOLLM2, fetch_sample
from jlcm.compression.efforts import EFFORTS
from jlcm.evaluation.perplexity import perplexity
from jlcm.evaluation.predictors import Predictor, TorchPredictor, Tree
from jlcm.storage.manifest import COMPRESSED, read_manifest
from jlcm.text import read_documents
from jlcm.workflows.evaluating import open_predictor

ALPHAS = (3.9, 5.2, 7.0)
OWN_TEXT_CHAT = ["jlcm self-written fast 5.2", "jlcm self-written normal 5.2"]
OWN_TEXT_BEST = "jlcm self-written best 3.9"
ROWS = [
    "original",
    *(f"jlcm {effort} {alpha}" for effort in EFFORTS for alpha in ALPHAS),
    "jlcm data-free 3.9",
    *OWN_TEXT_CHAT,
    OWN_TEXT_BEST,
    *(f"llama.cpp {kind}" for kind in ("IQ4_XS", "Q3_K", "IQ3_XXS", "IQ2_XS")),
    "coremltools 4",
]
CHOICE_ROWS = ["original", *(f"jlcm best {alpha}" for alpha in ALPHAS), OWN_TEXT_BEST]
OTHER_WINDOWS = 8
QUESTIONS = (
    "What is the capital of France?",
    "Give me two tips for sleeping better.",
    "Who wrote Romeo and Juliet?",
    "What do bees make?",
    "Why is exercise good for you?",
    "What is photosynthesis?",
    "Write a Python function that adds two numbers.",
    "Hello! Who are you?",
)


@dataclass
class Remembered:
    """The original's predictions, computed once for all the rows."""

    predictor: Predictor
    known: dict[int, list[Tensor]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.context, self.engine = self.predictor.context, self.predictor.engine

    def log_probabilities(self, trees: Sequence[Tree]) -> Iterator[Tensor]:
        if len(trees) not in self.known:
            self.known[len(trees)] = list(self.predictor.log_probabilities(trees))
        return iter(self.known[len(trees)])


@dataclass
class Bench:
    args: argparse.Namespace

    @cached_property
    def original(self) -> Path:
        return fetch_sample(SMOLLM2, self.args.work)

    def folder(self, row: str) -> Path:
        return self.original if row == "original" else self.args.work / row.replace(" ", "-")

    def make(self, row: str) -> dict[str, Any]:
        if row == "original":
            return {"bits": 16}
        tool, *words = row.split()
        text, output = self.args.wikitext / "valid.txt", self.folder(row)
        if tool != "jlcm":
            method = words[0] if tool == "llama.cpp" else f"{tool}-{words[0]}"
            options = ["--calibration", text, "--ggml", self.args.ggml]
            done = python("-m", "benchmarks.peers", self.original, method, output, *options)
            return done.json() | done.cost()
        *self_written, effort, alpha = words
        chosen = ["--effort", effort, *([] if self_written else ["--calibration", text])]
        chosen = ["--calibration", "none"] if effort == "data-free" else chosen
        done = jlcm("compress", self.original, "--alpha", alpha, *chosen, "-o", output)
        manifest = read_manifest(output, COMPRESSED)
        size, parameters = manifest["weight_bytes"], manifest["record"]["parameters"]
        return {"bits": round(8 * size / parameters, 2), "bytes": size} | done.cost()

    @cached_property
    def references(self) -> tuple[Remembered, Remembered]:
        exact = open_predictor(self.original)[0]
        assert isinstance(exact, TorchPredictor)
        return Remembered(exact), Remembered(replace(exact, fast=True))

    def score(self, row: str) -> dict[str, Any]:
        model, tokenizer = open_predictor(self.folder(row))
        assert isinstance(model, TorchPredictor)
        pair = self.references if row == "original" else (model, replace(model, fast=True))
        test = str(read_documents(self.args.wikitext / "test.txt")[0])
        manual = "\n".join(topics[name] for name in sorted(topics))
        wiki = perplexity(pair[0], tokenizer.encode(test), reference=self.references[0])
        other = perplexity(pair[1], tokenizer.encode(manual), OTHER_WINDOWS, self.references[1])
        return {
            "perplexity": round(wiki["perplexity"], 2),
            "KL": round(wiki["kl_divergence"], 3),
            "manual perplexity": round(other["perplexity"], 2),
            "manual KL": round(other["kl_divergence"], 3),
        }

    def runnable(self, row: str) -> Path:
        """A row of ours as its ONNX bundle, which runs on the kernel as it would on a phone."""
        if row == "original":
            return self.original
        bundle = self.folder(row) / "onnx"
        if not bundle.exists():
            jlcm("export", self.folder(row), "--to", "onnx", "--context", 1024, "-o", bundle)
        return bundle

    def choices(self, row: str) -> dict[str, Any]:
        sets = sorted(self.args.commonsense.glob("*.jsonl"))
        result = jlcm("eval", self.runnable(row), "--choices", *sets, "--json").json()
        shares = {name: scores["accuracy"] for name, scores in result["choices"].items()}
        shares |= {key: result[key] for key in ("accuracy", "standard_error", "chance")}
        shares["by length"] = result["accuracy_norm"]
        return {name: round(100 * share, 2) for name, share in shares.items()}

    def in_kernel(self, row: str, windows: int) -> dict[str, Any]:
        options = ["--text", self.args.wikitext / "test.txt", "--windows", windows, "--json"]
        return jlcm("eval", self.runnable(row), *options).json()

    def answers(self, row: str) -> dict[str, Any]:
        run = partial(jlcm, "run", self.runnable(row), "--max-new-tokens", 60, "--json", "--prompt")
        return {question: repr(run(question).json()["text"]) for question in QUESTIONS}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--wikitext", type=Path, required=True, help="a folder with valid.txt and test.txt")
    add("--commonsense", type=Path, required=True, help="a folder of multiple-choice sets")
    add("--ggml", required=True, help="the path of llama.cpp's libggml-base")
    add("--work", type=Path, required=True, help="finished steps are kept here")
    add("--only", nargs="*", default=["*"], metavar="PATTERN", help='such as "* jlcm fast *"')
    add("--plot", type=Path, help="draw perplexity against size in this SVG file")
    args = parser.parse_args()
    bench, results = Bench(args), Results(args.work / "quality.jsonl")
    steps: dict[str, tuple[Callable[[str], dict[str, Any]], list[str]]] = {
        "make": (bench.make, ROWS),
        "score": (bench.score, ROWS),
        "answers": (bench.answers, OWN_TEXT_CHAT),
        "kernel": (partial(bench.in_kernel, windows=16), ["jlcm best 3.9", "jlcm fast 3.9"]),
        "choices": (bench.choices, CHOICE_ROWS),
        "whole": (partial(bench.in_kernel, windows=0), ["jlcm best 3.9", "original"]),
    }
    for step, (measure, rows) in steps.items():
        for row in rows:
            if any(fnmatch(f"{step} {row}", pattern) for pattern in args.only):
                results.once(f"{step} {row}", partial(measure, row))
    found = results.all()
    table = [
        {"model": row} | found[f"make {row}"] | found[f"score {row}"]
        for row in ROWS
        if f"score {row}" in found
    ]
    print_table(table)
    for step, (_, rows) in list(steps.items())[2:]:
        print_table(
            {step: row} | found[f"{step} {row}"] for row in rows if f"{step} {row}" in found
        )
    if args.plot:
        plot(table, args.plot)


if __name__ == "__main__":
    main()
