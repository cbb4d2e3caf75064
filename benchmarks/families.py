"""Real models of other families, from their checkpoint to three bundles, against transformers."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers

from benchmarks.processes import jlcm
from benchmarks.samples import LANGUAGE_MODELS, language_model
from benchmarks.tables import parser_of_rows, publish_matching
from jlcm import load
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

TARGETS = ("onnx", "executorch", "coreml")
TOKENS = 700  # Past Gemma's window of 512.
PROMPT = "The capital of France is Paris. The capital of Italy is"


@torch.no_grad()
def divergence(source: str, folder: Path, text: Path) -> dict[str, Any]:
    """From transformers' own float32 model, in nats a token."""
    path, ours = Path(source), load(folder)
    place, options = (path.parent, {"gguf_file": path.name}) if path.is_file() else (source, {})
    theirs = transformers.AutoModelForCausalLM.from_pretrained(
        place, dtype=torch.float32, **options
    )
    assets: Any = ours.jlcm_assets
    tokens = torch.tensor(
        [Tokenizer(assets).encode(str(read_documents(text)[0])[:20_000])[:TOKENS]]
    )
    wanted, found = (model(tokens).logits[0].log_softmax(-1) for model in (theirs, ours))
    return {"KL": round(float((wanted.exp() * (wanted - found)).sum(-1).mean()), 4)}


def compressed(args: argparse.Namespace, source: str, folder: Path) -> dict[str, Any]:
    options = ["--alpha", 3.9, "--effort", "fast", "--calibration", args.calibration]
    jlcm("compress", source, *options, "-o", folder)
    return divergence(source, folder, args.text)


def continuation(folder: Path, target: str) -> str:
    """The bundle must validate, or the benchmark stops."""
    jlcm("export", folder, "--to", target, "-o", folder / target)
    jlcm("validate", folder / target)
    if target == "coreml":
        return "valid"
    options = ["--prompt", PROMPT, "--raw", "--max-new-tokens", 8, "--json"]
    return repr(jlcm("run", folder / target, *options).json()["text"])


def measure(args: argparse.Namespace, model: str) -> dict[str, Any]:
    folder = args.work / f"{model}-fast"
    row = compressed(args, language_model(model, args.work), folder)
    return row | {target: continuation(folder, target) for target in TARGETS}


def main() -> None:
    parser = parser_of_rows(__doc__)
    add = parser.add_argument
    add("--calibration", type=Path, required=True)
    add("--text", type=Path, required=True, help="what is scored")
    add("--work", type=Path, required=True, help="for the models and their bundles")
    args = parser.parse_args()
    rows = {model: partial(measure, args, model) for model in LANGUAGE_MODELS}
    publish_matching("real families", rows, args.only)


if __name__ == "__main__":
    main()
