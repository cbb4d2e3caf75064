"""Real models of other families, from their checkpoint to three bundles, against transformers."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
import transformers

from benchmarks.processes import Results, jlcm, print_table
from benchmarks.samples import LANGUAGE_MODELS, language_model
from jlcm import load
from jlcm.text import read_documents
from jlcm.tokenizing.tokenizer import Tokenizer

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


def compressed(args: argparse.Namespace, source: str, effort: str, folder: Path) -> dict[str, Any]:
    options = ["--alpha", 3.9, "--effort", effort, "--calibration", args.calibration]
    cost = jlcm("compress", source, *options, "-o", folder).cost()
    return divergence(source, folder, args.text) | cost


def bundle(folder: Path, target: str) -> dict[str, Any]:
    jlcm("export", folder, "--to", target, "-o", folder / target)
    result = jlcm("validate", folder / target, "--json", statuses=(0, 1)).json()
    errors = [x["value"] for x in result["checks"] if x["name"] in ("prefill", "cached decoding")]
    row = {"valid": result["ok"], "largest error": f"{max(errors, default=float('nan')):.3f}"}
    if target != "coreml":
        options = ["--prompt", PROMPT, "--raw", "--max-new-tokens", 16, "--json"]
        row["continues"] = repr(jlcm("run", folder / target, *options).json()["text"])
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--calibration", type=Path, required=True)
    add("--text", type=Path, required=True, help="what is scored")
    add("--work", type=Path, required=True, help="finished steps are kept here")
    add("--models", nargs="*", choices=LANGUAGE_MODELS, default=["GPT-2", "Gemma 3 270M"])
    add("--efforts", nargs="*", default=["fast"], help="the first is also exported")
    add("--targets", nargs="*", default=["onnx", "executorch", "coreml"])
    args = parser.parse_args()
    results = Results(args.work / "families.jsonl")
    for model in args.models:
        source = language_model(model, args.work)
        folders = {effort: args.work / f"{model}-{effort}" for effort in args.efforts}
        for effort, folder in folders.items():
            results.once(f"{model} {effort}", partial(compressed, args, source, effort, folder))
        for target in args.targets:
            results.once(f"{model} {target}", partial(bundle, folders[args.efforts[0]], target))
    print_table({"": name} | row for name, row in results.all().items())


if __name__ == "__main__":
    main()
