"""The paper's five clusterings, which are scikit-learn's, of weights and of rows.

Hierarchical and graph clustering take quadratic time. So weights are clustered through evenly
spaced quantiles, and rows through a sample of short descriptions.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from jlcm.compression.settings import SEED
from jlcm.compression.solvers.draft import Draft, assign_nearest, bin_centres, storable, to_bins
from jlcm.compression.solvers.kmeans import histograms, initial_steps, spread_out
from jlcm.palette.layout import Layout

_POINTS = 1024
_GRAPH_POINTS = 256  # Its eigenvectors take cubic time.
_ROW_QUANTILES = 15
_ROWS_PER_CLUSTER = 16
_MOST_ROW_CLUSTERS = 64


def cluster(points: np.ndarray, count: int, clustering: str) -> np.ndarray:
    """A label below `count` for each of `points` [n, features]. Some labels may go unused."""
    from sklearn import cluster as sklearn  # It takes a second, which the default method saves.

    if clustering == "random":
        return np.random.default_rng(SEED).integers(count, size=len(points))
    distinct, labels = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) <= count:
        return labels.ravel()
    estimator = {
        "hierarchical": lambda: sklearn.AgglomerativeClustering(count),
        "kmeans": lambda: sklearn.KMeans(count, random_state=SEED),
        "bisecting": lambda: sklearn.BisectingKMeans(count, random_state=SEED),
        # Its default tolerance and restarts take ten times as long, for each codebook.
        "graph": lambda: sklearn.SpectralClustering(
            count, random_state=SEED, eigen_tol=1e-4, n_init=1
        ),
    }[clustering]()
    with warnings.catch_warnings(action="ignore"):  # Of empty clusters and unconnected graphs.
        # The graph's kernel has a width of 1, so the points need a unit.
        return estimator.fit_predict((points - points.mean(0)) / points.std(0).max())


def _sample_size(clustering: str, count: int) -> int:
    return max(_GRAPH_POINTS if clustering == "graph" else _POINTS, 2 * count)


def _codebook(histogram: Tensor, size: int, clustering: str) -> Tensor:
    """One group's sorted codewords: the mean of the weights in each cluster."""
    centres, mass = bin_centres(histogram.device), histogram.double().cumsum(0)
    # The first and last quantiles are the extremes, so an outlier is never missed.
    shares = torch.linspace(1e-12, 1 - 1e-12, _sample_size(clustering, size), dtype=torch.float64)
    points = centres[torch.searchsorted(mass, shares * mass[-1])]
    labels = torch.from_numpy(cluster(points.double().numpy()[:, None], size, clustering)).long()
    # A point stands for the weights nearest to it. Points in one bin share that bin's weights.
    bins, repeats = to_bins(points).unique(return_counts=True)
    owners = torch.bucketize(centres, (centres[bins][1:] + centres[bins][:-1]) / 2)
    sums = torch.zeros(2, len(bins)).index_add_(
        1, owners, torch.stack([histogram, histogram * centres])
    )
    shared = (sums / repeats).repeat_interleave(repeats, dim=1)
    weight, moment = torch.zeros(2, size).index_add_(1, labels, shared)
    return (moment / weight.clamp_min(1e-30)).sort().values


def initialise_by(
    clustering: str, weight: Tensor, layout: Layout, importance: Tensor | None
) -> Draft:
    """Cluster rows [whole groups, columns], weighting each column by its `importance`."""
    step = initial_steps(weight, layout)
    counts = histograms(weight, step, importance, layout.group_rows).cpu()
    codebook = torch.stack([_codebook(group, 1 << layout.bits, clustering) for group in counts])
    draft = Draft(spread_out(codebook).to(weight), step, torch.empty(0), layout.group_rows)
    return assign_nearest(storable(draft), weight)


def describe_rows(weight: Tensor, scaled: bool) -> Tensor:
    """Each row's quantiles. Where rows have scales of their own, only their shapes matter."""
    ranks = torch.linspace(0, weight.shape[1] - 1, _ROW_QUANTILES).round().long()
    rows = torch.cat([slab.float().sort(dim=1).values[:, ranks] for slab in weight.split(1024)])
    return torch.nn.functional.normalize(rows, dim=1).cpu() if scaled else rows.cpu()


def order_rows(descriptions: Tensor, clustering: str | None) -> Tensor:
    """An order that makes each cluster of rows contiguous.

    Groups have one size and clusters do not. So clusters, and the rows in each, go from narrow to
    wide, and a group that spans two clusters still holds similar rows.
    """
    clustering = clustering or "kmeans"
    count = min(max(2, len(descriptions) // _ROWS_PER_CLUSTER), _MOST_ROW_CLUSTERS)
    if clustering == "random":
        return torch.randperm(len(descriptions), generator=torch.Generator().manual_seed(SEED))
    sample = descriptions[:: -(-len(descriptions) // _sample_size(clustering, count))]
    labels = torch.from_numpy(cluster(sample.double().numpy(), count, clustering))
    centres = torch.stack([sample[labels == label].mean(0) for label in labels.unique()])
    centres = centres[centres.std(1).argsort(stable=True)]
    order = descriptions.std(1).argsort(stable=True)
    return order[torch.cdist(descriptions[order], centres).argmin(1).argsort(stable=True)]
