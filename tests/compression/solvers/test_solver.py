import itertools
from dataclasses import replace

import pytest
import torch
from sklearn.cluster import KMeans

from jlcm.compression.solvers.alternating import fit_codebooks, sweep
from jlcm.compression.solvers.basis import Basis
from jlcm.compression.solvers.kmeans import initialise
from jlcm.compression.solvers.layer import describe_inputs, fit_matrix
from jlcm.compression.solvers.statistics import Curvature, Statistics
from jlcm.errors import InputError
from jlcm.palette.codings import WIDTHS, WINDOW
from jlcm.palette.layout import Layout, Range

CPU = torch.device("cpu")


def correlated(samples, columns):
    basis = torch.randn(columns, columns, generator=torch.Generator().manual_seed(1))
    return torch.randn(samples, columns) @ (basis * torch.logspace(0, -2, columns)[:, None])


def statistics_of(x, original=None):
    statistics = Statistics(x.shape[1], CPU)
    for half in (slice(0, None, 2), slice(1, None, 2)):
        statistics.add(x[half], None if original is None else original[half])
    return statistics


def fit(weight, bits=3, known=None, rounds=2):
    rows, columns = weight.shape
    layout = Layout(rows, columns, bits, min(rows, 8), column_scales=columns, mix=True)
    inputs = describe_inputs([weight], layout, torch.ones(columns) if known is None else known)
    return fit_matrix("layer", weight, layout, inputs, rounds).palette.dense()


def error(found, expected):
    return float((found - expected).square().sum() / expected.square().sum())


@pytest.mark.parametrize("bits", [1, 2, 3, 4])
def test_the_batched_kmeans_is_within_a_tenth_of_scikit_learns(bits):
    weight = torch.randn(8, 512) * torch.randn(8, 512).mul(0.4).exp()
    best = KMeans(1 << bits, n_init=4, random_state=0).fit(weight.reshape(-1, 1)).inertia_

    draft = initialise(weight, Layout(8, 512, bits, 8, scale_per_row=False), None)

    assert (draft.dense() - weight).square().sum() < 1.1 * best


def test_each_extra_bit_lowers_the_error():
    weight = torch.randn(64, 256)
    errors = [error(fit(weight, bits), weight) for bits in WIDTHS]

    assert all(wide < narrow / 1.5 for narrow, wide in itertools.pairwise(errors))
    assert errors[3] == pytest.approx(0.0095, rel=0.1)  # Max (1960), for a Gaussian at 4 bits.


def test_calibration_and_alternation_each_lower_the_error_on_new_inputs():
    weight, x, fresh = torch.randn(64, 131), correlated(4096, 131), correlated(1024, 131)
    fits = [fit(weight), fit(weight, 3, statistics_of(x), 0), fit(weight, 3, statistics_of(x), 3)]

    data_free, one_pass, alternated = (error(fresh @ q.T, fresh @ weight.T) for q in fits)

    assert alternated < one_pass < data_free / 2


@pytest.mark.parametrize("bits", [2, 3])
def test_unshrunk_outputs_keep_their_spread_about_the_same_mean(bits):
    weight, x = torch.randn(256, 256), torch.randn(2048, 256) + torch.randn(256)
    layout = Layout(256, 256, bits, 256, column_scales=256, mix=True, coding=WINDOW)
    inputs, wanted = describe_inputs([weight], layout, statistics_of(x[:1024])), x[1024:] @ weight.T

    shrunk, kept = (
        x[1024:] @ fit_matrix("layer", weight, layout, known, 1).palette.dense().T
        for known in (inputs, replace(inputs, unshrunk=True))
    )

    lost = [abs(1 - y.var(0).sum() / wanted.var(0).sum()) for y in (shrunk, kept)]
    assert lost[1] < lost[0] / 3
    assert float(kept.mean(0).norm() / wanted.mean(0).norm()) == pytest.approx(1, abs=0.01)
    assert error(kept, wanted) < 1.07 * error(shrunk, wanted)


def test_one_huge_input_does_not_hide_what_the_others_could_gain():
    weight, x, fresh = torch.randn(64, 128), correlated(4096, 128), correlated(1024, 128)
    loud = x.clone()
    loud[:, 5], fresh[:, 5] = 300 * torch.randn(4096), 0

    calibrated, data_free = fit(weight, 3, statistics_of(loud)), fit(weight)

    wanted = fresh @ weight.T
    assert error(fresh @ calibrated.T, wanted) < error(fresh @ data_free.T, wanted) / 2


def test_a_layer_repairs_the_error_that_it_inherits():
    weight, x = torch.randn(32, 64), torch.randn(4096, 64)
    damaged = x @ (torch.eye(64) + 0.03 * torch.randn(64, 64))

    blind = fit(weight, 6, statistics_of(damaged))
    aware = fit(weight, 6, statistics_of(damaged, original=x))

    assert error(damaged @ aware.T, x @ weight.T) < error(damaged @ blind.T, x @ weight.T) / 3


def test_coordinate_descent_ends_where_no_single_index_can_do_better():
    weight, curvature = (
        torch.randn(4, 24),
        Curvature.of(statistics_of(correlated(999, 24)), Basis()),
    )
    hessian, draft = curvature.hessian, initialise(weight, Layout(4, 24, 2, 2), None)
    for _ in range(12):
        draft = sweep(draft, weight, hessian / hessian.diagonal() - torch.eye(24), restart=False)

    def loss():
        return float((((draft.dense() - weight) @ hessian) * (draft.dense() - weight)).sum())

    settled = loss()
    for row, column, index in itertools.product(range(4), range(24), range(4)):
        kept, draft.index[row, column] = int(draft.index[row, column]), index
        assert loss() >= settled - 1e-4
        draft.index[row, column] = kept


def test_codebooks_reach_the_least_squares_solution():
    weight, curvature = (
        torch.randn(4, 96),
        Curvature.of(statistics_of(correlated(999, 96)), Basis()),
    )
    draft = initialise(weight, Layout(4, 96, 1, 4), None)
    root = torch.linalg.cholesky(curvature.hessian).T
    design = root @ (torch.nn.functional.one_hot(draft.index).float() * draft.step[:, None, None])
    exact = torch.linalg.lstsq(design.flatten(0, 1), (weight @ root.T).reshape(-1, 1)).solution

    found = fit_codebooks(draft, weight, curvature.hessian).codebook

    torch.testing.assert_close(found, exact.T, rtol=1e-3, atol=1e-2)


def test_five_samples_and_a_dead_input_are_no_worse_than_no_data():
    weight, x, fresh = torch.randn(64, 256), correlated(5, 256), correlated(2048, 256)
    x[:, 7] = fresh[:, 7] = 0

    calibrated, data_free = fit(weight, 3, statistics_of(x, x)), fit(weight)

    assert error(fresh @ calibrated.T, fresh @ weight.T) <= error(
        fresh @ data_free.T, fresh @ weight.T
    )


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: torch.randn(1, 67),
        lambda: torch.randn(9, 1),
        lambda: torch.full((16, 67), 0.37),
        lambda: torch.randint(-1, 2, (16, 130)).float(),
        lambda: torch.randn(16, 64) * 1e4,
        lambda: torch.randn(16, 64) * torch.logspace(-4, 1, 16)[:, None],
        lambda: torch.cat([torch.randn(8, 64), torch.zeros(9, 64)]),
    ],
)
def test_degenerate_matrices_come_back_close(make, calibrated):
    weight = make()
    known = statistics_of(torch.randn(512, weight.shape[1])) if calibrated else None
    assert error(fit(weight, 4, known), weight) < 0.02


def test_mixing_a_convolutions_channels_spreads_its_outliers():
    weight = (torch.randn(32, 64, 9) * torch.randn(32, 64, 1).exp()).flatten(1)

    def rounded(mix):
        layout = Layout(32, 576, 3, 16, column_scales=64, mix=mix)
        inputs = describe_inputs([weight], layout, torch.ones(576))
        return fit_matrix("layer", weight, layout, inputs, 0).palette.dense()

    assert error(rounded(True), weight) < 0.6 * error(rounded(False), weight)


def test_each_range_of_rows_is_fitted_at_its_own_width():
    weight, known = torch.randn(200, 64), statistics_of(torch.randn(1024, 64))
    ranges = [Range(40, 4, 32, "window"), Range(104, 2, 32, "window")]
    layout = Layout(200, 64, 6, 16, column_scales=64, mix=True, ranges=ranges)

    fitted = fit_matrix("table", weight, layout, describe_inputs([weight], layout, known), 1)

    errors = [error(fitted.palette.dense()[rows], weight[rows]) for rows, _ in layout.parts()]
    assert errors == pytest.approx([0.0006, 0.0064, 0.087], rel=0.25)


def test_a_zero_matrix_with_zero_inputs_stays_zero():
    found = fit(torch.zeros(8, 64), 2, statistics_of(torch.zeros(16, 64)))
    assert found.abs().max() < 1e-6


def test_a_weight_beyond_fp16_is_refused_by_name():
    with pytest.raises(InputError, match="layer holds 1e"):
        fit(torch.full((4, 4), 1e6))
