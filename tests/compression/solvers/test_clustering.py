import pytest
import torch
from sklearn.cluster import KMeans

from jlcm.compression.method import CLUSTERINGS
from jlcm.compression.solvers.clustering import describe_rows, initialise_by, order_rows
from jlcm.palette.layout import Layout

INFORMED = [name for name in CLUSTERINGS if name != "random"]


def squared_error(clustering, weight, bits):
    layout = Layout(*weight.shape, bits, len(weight), scale_per_row=False)
    return float((initialise_by(clustering, weight, layout, None).dense() - weight).square().sum())


@pytest.mark.parametrize("clustering", INFORMED)
def test_a_clustering_finds_four_separate_values(clustering):
    torch.manual_seed(0)
    weight = torch.tensor([-3.0, -1, 1, 3])[torch.randint(4, (64, 64))]
    weight += torch.randn(64, 64) / 20
    assert squared_error(clustering, weight, 2) < 1.2 * weight.numel() / 400


def test_a_sample_clusters_nearly_as_well_as_all_the_weights_and_random_labels_do_not():
    torch.manual_seed(0)
    weight = torch.distributions.Laplace(0, 1).sample((100, 200))
    whole = KMeans(8, n_init=3, random_state=0).fit(weight.view(-1, 1).numpy()).inertia_
    assert squared_error("kmeans", weight, 3) < 1.15 * whole
    assert squared_error("hierarchical", weight, 3) < 1.3 * whole
    assert squared_error("random", weight, 3) > 5 * whole


@pytest.mark.parametrize("clustering", INFORMED)
def test_fewer_values_than_codewords_are_kept(clustering):
    assert squared_error(clustering, torch.full((3, 5), 0.5), 4) < 1e-4
    assert squared_error(clustering, torch.zeros(1, 5), 8) < 1e-9


@pytest.mark.parametrize("clustering", [None, *INFORMED])
def test_rows_of_one_kind_become_contiguous(clustering):
    torch.manual_seed(0)
    wide = torch.arange(64) % 2
    weight = torch.randn(64, 200) * (1 + 4 * wide[:, None])
    order = order_rows(describe_rows(weight, scaled=False), clustering)
    assert sorted(order.tolist()) == list(range(64))
    assert wide[order].tolist() == [0] * 32 + [1] * 32
