"""The paper's gradients, against its worked example and against autograd."""

import pytest
import torch

from jlcm.compression.method import Method
from jlcm.compression.solvers import learning
from jlcm.compression.solvers.kmeans import initialise
from jlcm.compression.solvers.learning import Response, Samples, learn
from jlcm.palette.layout import Layout
from tests.modules import correlated

CODEWORDS = torch.tensor([-2, 0, 0.15, 1.3])[:, None]
LOGITS = torch.tensor([0.0, 0, 1, 0])[:, None]  # The weight is at 0.15.


def descent(proximal):
    """How each logit moves when the loss would fall with the weight."""
    return -learning.mapping_gradient(LOGITS, LOGITS.softmax(0), CODEWORDS, proximal).flatten()


def test_on_the_papers_example_the_proximal_gradient_favours_the_neighbour():
    assert descent(True).tolist() == pytest.approx([1 / 3.15, 1 / 1.15, 0, -1 / 2.15])


def test_on_the_papers_example_the_chain_rule_favours_the_far_codeword():
    assert descent(False).argmax() == 0


@pytest.mark.parametrize("beta", [2.0, 7.5, 20.0])
def test_the_chain_rule_and_the_sharpening_term_agree_with_autograd(beta):
    torch.manual_seed(0)
    logits = (3 * torch.randn(4, 50)).requires_grad_()
    soft = logits.softmax(0)
    (chain,) = torch.autograd.grad((soft * CODEWORDS).sum(), logits, retain_graph=True)
    (sharp,) = torch.autograd.grad((1 - (2 * soft - 1).abs() ** beta).sum(), logits)
    logits, soft = logits.detach(), soft.detach()
    found = learning.mapping_gradient(logits, soft, CODEWORDS, proximal=False)
    assert torch.allclose(found, chain, atol=1e-5)
    assert torch.allclose(learning.sharpening_gradient(soft, beta), sharp, atol=0.03)


def test_beta_follows_adarounds_schedule():
    assert [learning.beta_at(x) for x in (0, 0.19, 0.2, 0.6, 1)] == pytest.approx(
        [None, None, 20, 11, 2]
    )


def learned_error(solver, response, judge=None, group_rows=8, shrink=1.0):
    torch.manual_seed(0)
    weight, x, fresh = torch.randn(24, 64), correlated(512, 64), correlated(512, 64, seed=2)[None]
    draft = initialise(weight, Layout(24, 64, 2, group_rows), None)
    if solver != "init":
        samples = Samples(x[None], x[None] * shrink)
        draft = learn(draft, weight, samples, response, Method(solver=solver, steps=120))
    judge = judge or response
    return float((judge(fresh * shrink, draft.dense()) - judge(fresh, weight)).square().mean())


def test_each_part_of_the_ablation_lowers_the_error_on_fresh_inputs():
    errors = {s: learned_error(s, Response()) for s in ("init", "codebooks", "chain-rule")}
    assert errors["chain-rule"] < errors["codebooks"] < errors["init"]
    assert learned_error("proximal", Response()) < 0.6 * errors["codebooks"]


@pytest.mark.parametrize("height", [3, 8, 13, 17])
def test_every_codebook_learns_whatever_the_height_of_a_slab(monkeypatch, height):
    monkeypatch.setattr(learning, "_SLAB_LOGITS", height * 64 * 4)
    weight, x = torch.randn(24, 64), correlated(512, 64)[None]
    draft = initialise(weight, Layout(24, 64, 2, 8), None)
    method = Method(solver="codebooks", steps=20)
    learned = learn(draft, weight, Samples(x, 0.7 * x), Response(), method)
    sizes = (each.dense().view(3, -1).norm(dim=1) for each in (learned, draft))
    assert (next(sizes) > 1.05 * next(sizes)).all()


@pytest.mark.parametrize("steps", [5, 100])
@pytest.mark.parametrize("solver", ["codebooks", "chain-rule", "proximal"])
def test_a_short_run_does_not_ruin_weights_with_long_tails(solver, steps):
    torch.manual_seed(0)
    weight, (x, fresh) = torch.randn(24, 256) ** 3, correlated(2048, 256).view(2, 1, -1, 256).relu()
    after = Response(activation=torch.relu)
    draft = initialise(weight, Layout(24, 256, 3, 24), None)

    learned = learn(draft, weight, Samples(x, x), after, Method(solver=solver, steps=steps))

    errors = [(after(fresh, d.dense()) - after(fresh, weight)).norm() for d in (learned, draft)]
    assert errors[0] < 1.2 * errors[1]


def test_an_error_that_the_activation_hides_is_left_alone():
    silent = Response(bias=torch.full((24,), -1e4), activation=torch.relu)
    start = learned_error("init", Response(), shrink=0.7)
    assert learned_error("codebooks", Response(), shrink=0.7) < 0.9 * start
    assert learned_error("codebooks", silent, Response(), shrink=0.7) == pytest.approx(start, 0.03)


def test_learning_repairs_inputs_that_earlier_layers_have_spoiled():
    spoiled = learned_error("init", Response(), shrink=0.7)
    assert learned_error("proximal", Response(), shrink=0.7) < spoiled / 2


def test_a_codebook_that_spans_several_slabs_is_still_learned(monkeypatch):
    monkeypatch.setattr(learning, "_SLAB_LOGITS", 10 * 64 * 4)
    start = learned_error("init", Response(), group_rows=24)
    assert learned_error("proximal", Response(), group_rows=24) < 0.6 * start
