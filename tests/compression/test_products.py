"""The int16 products of processors with AVX2 alone, against float64."""

import pytest
import torch

from jlcm.compression import products
from jlcm.compression.products import add_times, times


@pytest.fixture(autouse=True)
def only_avx2(monkeypatch):
    features = dict(torch.cpu.get_capabilities(), avx512_f=False)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)
    products._native.cache_clear()
    if products._native() is None:
        products._native.cache_clear()
        pytest.skip("needs AVX2 and GNU OpenMP")
    torch.manual_seed(0)
    yield
    products._native.cache_clear()


def worst_error(found, a, b):
    """Of any entry, over the lengths of its row and its column."""
    a, b = a.double(), b.double()
    return float(((found - a @ b).abs() / (a.norm(dim=-1, keepdim=True) * b.norm(dim=0))).max())


@pytest.mark.parametrize("shape", [(48, 48, 48), (53, 321, 67), (2050, 49, 130), (64, 1000, 256)])
@pytest.mark.parametrize("flip_a", [False, True])
@pytest.mark.parametrize("flip_b", [False, True])
def test_ragged_and_transposed_products_round_only_a_little(shape, flip_a, flip_b):
    rows, depth, columns = shape
    a = torch.randn(rows, depth) * torch.logspace(-6, 6, rows)[:, None]
    b = torch.randn(depth, columns) * torch.logspace(-6, 6, columns)
    a, b = (x.T.contiguous().T if flip else x for x, flip in ((a, flip_a), (b, flip_b)))

    assert 1e-6 < worst_error(times(a, b), a, b) < 2e-4


def test_parallel_rows_do_not_overflow_and_empty_ones_give_zero():
    a = torch.ones(64, 640)
    a[3] = 0

    assert torch.allclose(times(a, a.T), a @ a.T, rtol=1e-3)


def test_a_sum_changes_only_its_own_part_of_a_matrix():
    a, b, whole = torch.randn(60, 200)[:, ::2], torch.randn(100, 70), torch.ones(80, 90)
    wanted = whole.clone()
    wanted[5:65, 9:79] += a @ b

    add_times(whole[5:65, 9:79], a, b)

    assert torch.allclose(whole, wanted, atol=0.02)


def test_gradients_reach_the_inputs():
    x, matrix = torch.randn(3, 20, 64, requires_grad=True), torch.randn(64, 96)
    pull = torch.randn(3, 20, 96)

    times(x, matrix).backward(pull)

    assert worst_error(x.grad, pull, matrix.T) < 2e-4


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_value_that_is_not_finite_is_not_hidden(value):
    a = torch.randn(64, 64)
    a[7, 9] = value

    assert times(a, torch.randn(64, 64)).isfinite().all(1).tolist() == [n != 7 for n in range(64)]
