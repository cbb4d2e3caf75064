"""Compress the real models as `jlcm compress` does by default, for the plan's line on quality."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.processes import Results, jlcm, print_table
from benchmarks.samples import LANGUAGE_MODELS, language_model

ALPHAS = (3.9, 5.2, 7.0)
MEASURED = Path(__file__).parents[1] / "jlcm/planning/measured.toml"


def scores(model: object, text: Path, *options: object) -> dict[str, Any]:
    return dict(jlcm("eval", model, "--text", text, "--json", *options).json())


def compressed(args: argparse.Namespace, model: str, alpha: float) -> dict[str, Any]:
    source, folder = language_model(model, args.work), args.work / f"{model} {alpha}"
    cost = jlcm("compress", source, "--alpha", alpha, "-o", folder).cost()
    found = scores(folder, args.text, "--against", source)
    return {"perplexity": found["perplexity"], "KL": found["kl_divergence"]} | cost


def table_of(model: str, rows: dict[str, dict[str, Any]]) -> str:
    alphas = [alpha for alpha in reversed(ALPHAS) if f"{model} {alpha}" in rows]
    runs = [rows[f"{model} {alpha}"] for alpha in alphas]
    rises = [round(run["perplexity"] / rows[model]["perplexity"] - 1, 3) for run in runs]
    return (
        f'\n["{model}"]\nbits = {[round(16 / alpha, 2) for alpha in alphas]}\n'
        f"kl_divergence = {[round(run['KL'], 4) for run in runs]}\nperplexity_rise = {rises}\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--text", type=Path, required=True, help="what is scored")
    add("--work", type=Path, required=True, help="finished runs are kept here, and all count")
    add("--models", nargs="*", choices=LANGUAGE_MODELS, default=LANGUAGE_MODELS)
    add("--alphas", nargs="*", type=float, choices=ALPHAS, default=ALPHAS)
    args = parser.parse_args()
    results = Results(args.work / "hint.jsonl")
    for model in args.models:
        results.once(model, partial(scores, language_model(model, args.work), args.text))
        for alpha in args.alphas:
            results.once(f"{model} {alpha}", partial(compressed, args, model, alpha))
    rows = results.all()
    print_table({"": name} | row for name, row in rows.items() if name not in LANGUAGE_MODELS)
    whole = [name for name in LANGUAGE_MODELS if all(f"{name} {alpha}" in rows for alpha in ALPHAS)]
    tables = "".join(table_of(model, rows) for model in whole)
    MEASURED.write_text(f"# Written by benchmarks/hint.py.\n{tables}", encoding="utf-8")


if __name__ == "__main__":
    main()
