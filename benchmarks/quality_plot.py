"""Perplexity against size, from the rows of `benchmarks.quality`."""

from pathlib import Path
from typing import Any

SERIES = {
    "jlcm, fast": ("jlcm, fast effort", "#56b48b", "o-"),
    "jlcm, normal": ("jlcm, normal effort", "#2a8c68", "D--"),
    "jlcm, best": ("jlcm, best effort", "#0b4a36", "*-"),
    "jlcm, data-free": ("jlcm, data-free", "#0b6e4f", "^"),
    "llama.cpp": ("llama.cpp, with an importance matrix", "#c2571a", "s-"),
    "coremltools": ("coremltools, data-free", "#5b4b9e", "^"),
}


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "jlcm"})
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    found = {row["Model"]: (row["Bits"], row["WikiText: perplexity"]) for row in rows}
    for prefix, (label, colour, style) in SERIES.items():
        if points := sorted(point for name, point in found.items() if name.startswith(prefix)):
            axes.plot(*zip(*points, strict=True), style, color=colour, label=label)
    axes.axhline(found["original"][1], color="grey", linestyle=":", label="original, 16 bits")
    axes.set_yscale("log")
    ticks = [30, 50, 100, 200, 500, 1000]
    axes.set_yticks(ticks, labels=map(str, ticks))
    axes.minorticks_off()
    axes.set_xlabel("bits a weight, every stored byte counted")
    axes.set_ylabel("WikiText-2 perplexity (lower is better)")
    axes.set_title("SmolLM2-135M-Instruct")
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})
