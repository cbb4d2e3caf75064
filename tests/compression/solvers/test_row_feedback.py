import pytest
import torch

from jlcm.compression.solvers.layer import describe_inputs, fit_matrix
from jlcm.compression.solvers.row_feedback import damped, head_grams
from jlcm.compression.solvers.statistics import Statistics
from jlcm.palette.layout import Layout

HEADS, COLUMNS = 6, 64


def keys(samples, width):
    """[samples, heads · width], each head filling a few directions of its own."""
    seeded = torch.Generator().manual_seed(1)
    bases = torch.randn(HEADS, width, width, generator=seeded)
    bases *= torch.logspace(0, -2, width)[:, None]
    return torch.einsum("thi,hij->thj", torch.randn(samples, HEADS, width), bases).flatten(1)


def fit(weight, grams, group_rows=16):
    layout = Layout(*weight.shape, 3, group_rows, column_scales=COLUMNS, mix=True)
    statistics = Statistics(COLUMNS, torch.device("cpu"))
    statistics.add(torch.randn(1024, COLUMNS))
    inputs = describe_inputs([weight], layout, statistics)
    return fit_matrix("q", weight, layout, inputs, 1, grams=grams).palette.dense()


def error_in_scores(found, weight, width):
    fresh = keys(512, width).unflatten(1, (HEADS, width))
    difference = (found - weight).unflatten(0, (HEADS, width))
    return float(torch.einsum("thi,hic->thc", fresh, difference).square().sum())


@pytest.mark.parametrize(("width", "slab"), [(32, 1 << 23), (20, 1)])
def test_queries_keep_their_products_with_new_keys_better(width, slab, monkeypatch):
    monkeypatch.setattr("jlcm.compression.solvers.layer._SOLVER_SLAB", slab)
    weight = torch.randn(HEADS * width, COLUMNS)
    grams = damped(head_grams(keys(2048, width), width), 2048)

    alone, together = (error_in_scores(fit(weight, g), weight, width) for g in (None, grams))

    assert together < 0.6 * alone


def test_no_gradient_and_dead_rows_do_no_harm():
    weight = torch.randn(HEADS * 8, COLUMNS)
    weight[5:20] = 0

    found = fit(weight, damped(head_grams(torch.zeros(4, HEADS * 8), 8), 4))

    assert (found - weight).square().sum() < 0.05 * weight.square().sum()
