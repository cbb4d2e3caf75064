"""Top-1 of image networks at the default effort, beside coremltools and the paper."""

import copy
import logging
from collections.abc import Callable
from functools import partial
from itertools import zip_longest

import torch
from coremltools.optimize.torch import palettization
from torch import nn

from benchmarks.networks import NETWORKS, Classifier, parser_for
from benchmarks.tables import Row, publish_matching, published

TABLE = "image networks"
RUNS = {
    "α = 5.33": (5.33, True),
    "α = 7.5": (7.5, True),
    "α = 5.33, no data": (5.33, False),
    "α = 3.9": (3.9, True),
}
# The share of top-1 that the paper keeps in each run, with other weights and on ImageNet.
PAPER = {"ResNet-18": (91.7, 60.9, 59.9), "ViT-B/16": (99.5, 86.5, 94.3)}
PEER_BITS = 3  # Which makes α a little under 5.33.


@torch.no_grad()
def palettized(model: nn.Module, bits: int) -> nn.Module:
    """coremltools' k-means, with a codebook for each tensor and a scale for each channel."""
    model = copy.deepcopy(model)
    matrices = [x for x in model.parameters() if x.ndim > 1]
    holders = nn.Sequential(*(nn.Linear(x[0].numel(), len(x), bias=False) for x in matrices))
    for holder, matrix in zip(holders, matrices, strict=True):
        holder.get_parameter("weight").copy_(matrix.flatten(1))
    settings = {"n_bits": bits, "granularity": "per_tensor", "enable_per_channel_scale": True}
    config = palettization.PostTrainingPalettizerConfig.from_dict({"global_config": settings})
    done = palettization.PostTrainingPalettizer(holders, config).compress()
    for holder, matrix in zip(done, matrices, strict=True):
        matrix.copy_(holder.weight.view_as(matrix))
    return model


def rows_of(net: Classifier) -> dict[str, Callable[[], Row]]:
    def against_original(make: Callable[[], nn.Module], paper: float | None = None) -> Row:
        (original,) = (row["Top-1"] for row in published()[TABLE] if row["Model"] == net.name)
        row = net.score(make)
        return row | {"Kept": round(100 * row["Top-1"] / original, 1), "Paper": paper or ""}

    rows = {net.name: lambda: {"Top-1": net.photos[1].top_1(net.model)}}
    for (name, run), paper in zip_longest(RUNS.items(), PAPER.get(net.name, ())):
        make = partial(net.compressed, *run)
        rows[f"{net.name}, {name}"] = partial(against_original, make, paper)
    peer = partial(against_original, lambda: palettized(net.model, PEER_BITS))
    return rows | {f"{net.name}, coremltools at {PEER_BITS} bits": peer}


def main() -> None:
    args = parser_for(__doc__).parse_args()
    logging.disable(logging.INFO)  # coremltools reports on every layer.
    for name in NETWORKS:
        publish_matching(TABLE, rows_of(Classifier(name, args)), args.only)


if __name__ == "__main__":
    main()
