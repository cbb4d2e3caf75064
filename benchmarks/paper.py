"""The paper's clustering table and its ablation, as top-1 of real image networks."""

from collections.abc import Callable
from functools import cached_property, partial

from torch import nn

from benchmarks.networks import Classifier, parser_for
from benchmarks.tables import Row, publish_matching
from jlcm.compression.method import CLUSTERINGS, SOLVERS
from jlcm.palette.layers import weights_of
from jlcm.palette.palette import Palette

CLUSTERING_ALPHA, ABLATION_ALPHA = 3.9, 7.5
LAYOUTS = ("multi-scale", "multi-codebook")
# For each layout. The paper heads ViT's columns "Mob V2", whose original scores only 71.2.
PAPER_CLUSTERING = {
    "ResNet-18": {
        "random": (0.1, 0.1),
        "kmeans": (64.6, 62.5),
        "bisecting": (28.3, 4.0),
        "graph": (38.3, 0.1),
        "hierarchical": (64.9, 64.3),
    },
    "ViT-B/16": {
        "random": (0.1, 0.1),
        "kmeans": (80.6, 80.6),
        "bisecting": (78.9, 75.3),
        "graph": (72.9, 0.1),
        "hierarchical": (80.6, 80.7),
    },
}
PAPER_ABLATION = {"ResNet-18": (20.6, 22.1, 20.3, 41.8), "ViT-B/16": (60.7, 63.9, 57.8, 70.0)}


class Experiments(Classifier):
    def original(self) -> Row:
        scored = self.photos[1].every(self.args.every)
        return {"Top-1": scored.top_1(self.model), "Photos": len(scored.labels)}

    def clustering(self, clustering: str) -> Row:
        def top_1(layout: str) -> float:
            chosen = {"solver": "init", "clustering": clustering, "layout": layout}
            model = self.compressed(CLUSTERING_ALPHA, False, method="paper", **chosen)
            return self.photos[1].every(self.args.every).top_1(model)

        paper = zip(LAYOUTS, PAPER_CLUSTERING[self.name][clustering], strict=True)
        return {x: top_1(x) for x in LAYOUTS} | {f"Paper: {x}": score for x, score in paper}

    @cached_property
    def _clustered(self) -> nn.Module:
        return self.compressed(ABLATION_ALPHA, True, effort="fast", method="paper", solver="init")

    def _learned(self, solver: str) -> nn.Module:
        """All rows take the widths that the first one measured."""
        weights = weights_of(self._clustered).items()
        widths = {name: x.layout.bits for name, x in weights if isinstance(x, Palette)}
        chosen = {"effort": "fast", "solver": solver, "steps": self.args.steps, "pin": widths}
        return self.compressed(ABLATION_ALPHA, True, method="paper", **chosen)

    def ablation(self, solver: str, paper: float) -> Row:
        if solver == "init":
            return self.score(lambda: self._clustered, self.args.every) | {"Paper": paper}
        row = self.score(partial(self._learned, solver), self.args.every)
        return row | {"Paper": paper, "Steps": self.args.steps}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--steps", type=int, default=300, help="gradient steps for each layer")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="score every Nth photo")
    args = parser.parse_args()
    for name in PAPER_ABLATION:
        net = Experiments(name, args)
        rows: dict[str, Callable[[], Row]]
        rows = {f"{name}, {x}": partial(net.clustering, x) for x in CLUSTERINGS}
        publish_matching("clustering", rows, args.only)
        solvers = zip(SOLVERS[1:], PAPER_ABLATION[name], strict=True)
        rows = {f"{name}, original": net.original}
        rows |= {f"{name}, {x}": partial(net.ablation, x, paper) for x, paper in solvers}
        publish_matching("ablation", rows, args.only)


if __name__ == "__main__":
    main()
