import json
from dataclasses import replace

import pytest
import safetensors.torch
import torch

import jlcm
from jlcm.checkpoints.checkpoint import open_checkpoint
from jlcm.compression.decoders import self_written
from jlcm.compression.decoders.job import DecoderJob
from jlcm.compression.decoders.primer import Primer
from jlcm.compression.decoders.prompts import read_languages
from jlcm.compression.decoders.sensitivity import GradientSums, Survey, capped_sum
from jlcm.compression.decoders.survey import _head_gradient, run_survey
from jlcm.compression.decoders.windows import cut_windows, pad_windows
from jlcm.compression.efforts import EFFORTS, Effort
from jlcm.decoder import forward
from jlcm.decoder.language_model import LanguageModel
from jlcm.tokenizing.tokenizer import Tokenizer
from tests.factories import FAMILIES, TEXT, transformers_model, write_checkpoint

CPU = torch.device("cpu")
pytestmark = pytest.mark.filterwarnings("ignore:the calibration text is short")


def random_tokens(seed, windows=8):
    return torch.randint(320, (windows, 512), generator=torch.Generator().manual_seed(seed))


@torch.no_grad()
def divergence(original, model, tokens=None):
    tokens = random_tokens(99, 2) if tokens is None else tokens
    wanted, found = (m(tokens).logits.log_softmax(-1) for m in (original, model))
    return float((wanted.exp() * (wanted - found)).sum(-1).mean())


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_stays_close_to_transformers_and_within_alpha(family, tmp_path):
    original = write_checkpoint(tmp_path / "in", family)

    model = jlcm.compress(
        tmp_path / "in",
        alpha=2.5,
        calibration=random_tokens(0, 2),
        effort="fast",
        output=tmp_path / "out",
    )

    stored = sum(path.stat().st_size for path in (tmp_path / "out").glob("*.safetensors"))
    allowed = 2 * sum(parameter.numel() for parameter in original.parameters()) / 2.5
    assert 0.98 * allowed <= stored <= allowed
    assert divergence(original, model) < 0.02


def test_more_effort_leaves_more_of_the_model(monkeypatch):
    # Both fit the same windows, whose choice would matter as much as distilling does.
    monkeypatch.setitem(EFFORTS, "fast", Effort(4096, 12288, 1, 0, mixes=False))
    monkeypatch.setitem(EFFORTS, "normal", Effort(4096, 12288, 1, 12288, mixes=False))
    original, tokens = transformers_model("llama1"), random_tokens(0, 27)
    before = {name: tensor.clone() for name, tensor in original.state_dict().items()}

    data_free, fast, distilled = (
        divergence(original, jlcm.compress(original, alpha=5, calibration=data, effort=effort))
        for data, effort in [("none", "fast"), (tokens, "fast"), (tokens, "normal")]
    )

    assert distilled < fast < 0.9 * data_free
    torch.testing.assert_close(original.state_dict(), before, rtol=0, atol=0)


def test_the_head_takes_many_tokens_at_once_however_large_the_vocabulary(monkeypatch):
    rows, head = [], forward.head
    monkeypatch.setitem(EFFORTS, "normal", Effort(512, 1024, 0, 512))
    for step in ("survey", "distillation", "held_out"):
        monkeypatch.setattr(f"jlcm.compression.decoders.{step}._LOGIT_ELEMENTS", 1)

    def counted(ops, config, x):
        if isinstance(x, torch.Tensor):
            rows.append(x.shape[:-1].numel())
        return head(ops, config, x)

    monkeypatch.setattr(forward, "head", counted)
    monkeypatch.setattr(self_written, "LARGEST_DENSE_WRITER", 0)  # So that it writes no text.

    jlcm.compress(transformers_model(), alpha=5, calibration=random_tokens(0, 4))

    assert set(rows) == {64}


def test_the_survey_predicts_what_noise_in_each_matrix_costs(checkpoint, tmp_path):
    source = open_checkpoint(checkpoint)
    weights, tokens = dict(source), random_tokens(0, 4)
    original = LanguageModel(source.config, weights, {})
    survey = run_survey(
        source.config, weights, pad_windows(tokens.tolist()), CPU, tmp_path, 0, True
    )

    # Attention gives v and o inputs that are alike from token to token, so their errors add up
    # in a way that a sum over single tokens misses. With random weights that effect dominates.
    names = [name for name in survey.sensitivity if "v_proj" not in name and "o_proj" not in name]
    assert len(names) == 11
    for name in names:
        sensitivity = float(torch.tensor(survey.sensitivity[name]).sum())  # A table has runs.
        size = weights[name].square().mean(1, keepdim=True).sqrt()
        noisy = weights | {name: weights[name] + 0.05 * size * torch.randn_like(weights[name])}
        measured = divergence(original, LanguageModel(source.config, noisy, {}), tokens)
        predicted = sensitivity * 0.05**2 / 2 / tokens.numel()
        # The prediction allows for error feedback, from which plain noise does not gain.
        assert 1 < measured / predicted < 5, name


@pytest.mark.parametrize("method", [{"solver": "init"}, {"layout": "multi-codebook"}])
def test_queries_and_keys_count_in_full_where_their_rows_do_not_help_each_other(
    checkpoint, monkeypatch, method
):
    surveys, survey = [], DecoderJob._survey
    monkeypatch.setattr(DecoderJob, "_survey", lambda *a: surveys.append(survey(*a)) or surveys[-1])

    for options in ({}, method):
        jlcm.compress(
            checkpoint, alpha=3, calibration=random_tokens(0, 4), effort="fast", **options
        )

    helped, alone = (found.sensitivity for found in surveys)
    lowered = {name for name in alone if helped[name] < alone[name]}
    assert lowered == {name for name in alone if "q_proj" in name or "k_proj" in name}


def test_first_tokens_that_are_all_alike_do_not_buy_a_layer_its_bits():
    """Error feedback spares their one direction, however much the loss depends on them."""
    random = torch.Generator().manual_seed(0)
    weight, x, gradient = (torch.randn(n, 128, generator=random) for n in (128, 2048, 2048))

    def sensitivity(first):
        sums, survey, inputs = GradientSums({"up": weight}, {}), Survey(), x.clone()
        inputs[::64] = first
        louder = gradient * (1 + 19 * (torch.arange(2048) % 64 == 0))[:, None]
        sums.add(inputs, [louder], torch.ones(2048))
        sums.close(survey, torch.ones(32, 64, dtype=torch.bool))
        return survey.sensitivity["up.weight"]

    assert sensitivity(first=x[0]) < sensitivity(first=x[::64]) / 3


def test_a_passage_with_huge_gradients_buys_no_matrix_its_bits(checkpoint, tmp_path, monkeypatch):
    source, windows = open_checkpoint(checkpoint), pad_windows(random_tokens(0, 10).tolist())

    def sensitivities():
        found = run_survey(source.config, source, windows, CPU, tmp_path, 0, False).sensitivity
        return torch.stack([torch.tensor(x).sum() for x in found.values()])

    usual, factors = sensitivities(), iter([1, 1, 30, 1, 1])
    monkeypatch.setattr(
        "jlcm.compression.decoders.survey._head_gradient",
        lambda *arguments: next(factors) * _head_gradient(*arguments),
    )

    assert 1.1 < (sensitivities() / usual).max() < 3


def test_an_odd_passage_counts_for_three_usual_ones_at_most():
    usual, odd, padding = [1.0, 1.0], [600.0, 0.0], [0.0, 0.0]

    total = capped_sum(torch.tensor([usual, usual, odd, usual, *[padding] * 5]))

    assert total.tolist() == pytest.approx([3 + 6, 3])


@pytest.mark.parametrize(
    ("effort", "largest_dense_writer", "own"),
    [("normal", 10**9, 2), ("normal", 0, 0), ("fast", 10**9, 0)],
)
def test_the_models_own_text_joins_the_users_where_that_is_cheap(
    checkpoint, monkeypatch, effort, largest_dense_writer, own
):
    monkeypatch.setattr(self_written, "LARGEST_DENSE_WRITER", largest_dense_writer)
    monkeypatch.setitem(EFFORTS, "fast", Effort(512, 4096, 1, 0, mixes=False))
    monkeypatch.setitem(EFFORTS, "normal", Effort(512, 3584, 1, 512))
    tokens, read, fit_parts = random_tokens(0, 12), [], DecoderJob._fit_parts
    monkeypatch.setattr(DecoderJob, "_fit_parts", lambda *a: read.append(a[2]) or fit_parts(*a))

    jlcm.compress(checkpoint, alpha=4, calibration=tokens, effort=effort)

    given = " ".join(map(str, tokens.flatten().tolist()))
    users = [" ".join(map(str, row[1:].tolist())) in given for row in read[0].tokens[:, :16]]
    assert (users.count(True), users.count(False)) == (8 - own, own)


@pytest.mark.parametrize("largest_dense_writer", [10**9, 0])
def test_with_no_calibration_the_model_writes_its_own(
    checkpoint, monkeypatch, largest_dense_writer
):
    monkeypatch.setattr(self_written, "LARGEST_DENSE_WRITER", largest_dense_writer)
    monkeypatch.setitem(EFFORTS, "fast", Effort(4096, 4096, 1, 0))
    original = transformers_model()

    model = jlcm.compress(checkpoint, alpha=4, effort="fast")

    assert model.compression.settings["calibration"] == "self-written"
    assert model.compression.comparison["count"] == 4096 // 8
    data_free = jlcm.compress(checkpoint, alpha=4, calibration="none")
    assert divergence(original, model) < divergence(original, data_free)


def written_text(checkpoint, tokens):
    source = open_checkpoint(checkpoint)
    primer = Primer(Tokenizer(source.assets), source.config.vocab_size)
    writing = self_written.plan_writing(source.config, tokens, 0, primer, CPU)
    writer = self_written.Writer(
        source.config, dict(source), source.assets, writing, primer, CPU, 0
    )
    return writer.write()["fitted"]


def test_self_written_text_is_what_the_model_finds_likely(checkpoint):
    written, model = written_text(checkpoint, 2048)[-3:], transformers_model()
    backwards = written[:, 64:].flip(1)

    assert model(written, labels=written).loss < model(backwards, labels=backwards).loss


def test_fitted_text_echoes_itself(checkpoint):
    for row in written_text(checkpoint, 2048)[-3:].tolist():
        runs = [tuple(row[start : start + 4]) for start in range(len(row) - 3)]

        assert len(runs) - len(set(runs)) > 12


@pytest.mark.parametrize(("language", "primed"), [("English", 5), ("German", 0)])
def test_the_primer_stands_in_for_english_alone(checkpoint, monkeypatch, language, primed):
    spoken = {language: read_languages()[language]}
    monkeypatch.setattr(self_written, "spoken_languages", lambda *_: spoken)
    tokenizer = Tokenizer(open_checkpoint(checkpoint).assets)
    primer = Primer(tokenizer, 320).rows(256, 10**6)

    rows = written_text(checkpoint, 2048).tolist()

    assert len(rows) == 8
    assert sum(row in primer for row in rows) == primed


def test_a_long_run_gets_the_primer_again_but_not_without_end(checkpoint):
    primer = Primer(Tokenizer(open_checkpoint(checkpoint).assets), 320)

    most = len(primer.rows(256, 10**6))

    assert most < 10**4 and len(primer.rows(256, most // 2)) == most // 2
    assert len(set(map(tuple, primer.rows(256, most // 7)))) == most // 7


@pytest.mark.parametrize("lengths", [[512], [423, 36], [5], [700, 1, 400]])
@pytest.mark.parametrize("opening", [[], [0]])
def test_every_calibration_token_is_used(lengths, opening):
    tokens = torch.arange(1, sum(lengths) + 1)
    windows = cut_windows([part.tolist() for part in tokens.split(lengths)], 512, opening)

    assert [t for t in windows.tokens[windows.real].tolist() if t] == tokens.tolist()
    assert (windows.tokens[:, 0] == 0).all() == bool(opening)


def test_five_tokens_warn_and_do_no_worse_than_none(checkpoint):
    original = transformers_model()
    with pytest.warns(UserWarning, match="short"):
        model = jlcm.compress(checkpoint, alpha=4, calibration=["The river runs"])
    data_free = jlcm.compress(checkpoint, alpha=4, calibration="none")

    assert divergence(original, model) <= 1.05 * divergence(original, data_free)


@pytest.mark.filterwarnings("ignore:.*legacy.txt is not UTF-8")
def test_text_gives_the_same_model_however_it_was_saved(checkpoint, tmp_path):
    text = (TEXT + "Café – naïve.\n") * 2
    files = {
        "clean.txt": text.encode(),
        "notepad.txt": text.replace("\n", "\r\n").encode("utf-16"),
        "legacy.txt": text.encode("cp1252"),
        "lines.jsonl": json.dumps({"text": text}).encode("utf-8-sig"),
    }
    results = set()
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
        output = tmp_path / f"{name}.out"
        jlcm.compress(
            checkpoint, alpha=4, calibration=tmp_path / name, effort="fast", output=output
        )
        results.add((output / "jlcm.json").read_bytes())
    assert len(results) == 1


def test_layers_can_be_skipped_or_pinned(checkpoint, tmp_path):
    model = jlcm.compress(
        checkpoint, alpha=3, calibration=[TEXT], skip="0.self_attn.k_proj", pin={"down_proj": 7}
    )
    weights = model.weights()

    assert list(model.compression.dense) == ["model.layers.0.self_attn.k_proj.weight"]
    assert weights["model.layers.0.self_attn.k_proj.weight"].dtype == torch.float16
    assert {weights[f"model.layers.{i}.mlp.down_proj.weight"].layout.bits for i in (0, 1)} == {7}
    with pytest.raises(jlcm.InputError, match="matches no layer"):
        jlcm.compress(checkpoint, alpha=3, skip="dwon_proj")


def test_bf16_weights_with_activations_beyond_fp16_compress_well():
    original = transformers_model("llama1")
    with torch.no_grad():
        original.model.layers[0].mlp.up_proj.weight *= 1e5
        original.model.layers[0].mlp.down_proj.weight /= 1e2
    model = jlcm.compress(original.bfloat16(), alpha=2.5, calibration=random_tokens(0, 2))

    assert divergence(original.float(), model) < 0.02


def test_a_nan_weight_is_named_and_nothing_looks_finished(tmp_path):
    write_checkpoint(tmp_path / "in")
    path, name = tmp_path / "in" / "model.safetensors", "model.layers.1.mlp.up_proj.weight"
    tensors = safetensors.torch.load(path.read_bytes())
    tensors[name][3, 3] = torch.nan
    safetensors.torch.save_file(tensors, path)

    with pytest.raises(jlcm.InputError, match=name):
        jlcm.compress(tmp_path / "in", alpha=4, calibration="none", output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_without_memory_to_distil_normal_goes_on_and_best_is_refused(checkpoint, monkeypatch):
    monkeypatch.setattr("jlcm.compression.available_memory.usable_memory", lambda device: 1 << 20)
    monkeypatch.setitem(EFFORTS, "normal", replace(EFFORTS["normal"], distils_below=16))
    monkeypatch.setitem(EFFORTS, "fast", replace(EFFORTS["normal"], distillation_tokens=0))
    with pytest.warns(UserWarning, match="left out"):
        model = jlcm.compress(checkpoint, alpha=4.5, calibration=[TEXT])
    fast = jlcm.compress(checkpoint, alpha=4.5, calibration=[TEXT], effort="fast")

    torch.testing.assert_close(model.state_dict(), fast.state_dict(), rtol=0, atol=0)
    with pytest.raises(jlcm.InputError, match="--effort normal"):
        jlcm.compress(checkpoint, alpha=4, calibration=[TEXT], effort="best")


@pytest.mark.parametrize(
    ("effort", "alpha", "distils"), [("normal", 5.2, False), ("normal", 6, True), ("best", 4, True)]
)
@pytest.mark.filterwarnings("ignore:.*one bit a weight")
def test_the_default_effort_distils_only_narrow_indices(
    effort, alpha, distils, checkpoint, monkeypatch
):
    usual, calls = EFFORTS[effort], []
    monkeypatch.setitem(EFFORTS, effort, replace(usual, calibration_tokens=1024, mixes=False))
    monkeypatch.setattr("jlcm.compression.decoders.job.distil", lambda *_: calls.append(1) or {})

    jlcm.compress(checkpoint, alpha=alpha, calibration=random_tokens(0, 2), effort=effort)

    assert bool(calls) == distils


def test_distillation_that_hurts_on_held_out_text_is_left_out(checkpoint, monkeypatch, capsys):
    monkeypatch.setitem(EFFORTS, "normal", Effort(512, 1024, 1, 1024))
    models = []
    for rate in (0.0, 20.0):
        monkeypatch.setattr("jlcm.compression.decoders.distillation._RATE_AT_ZERO_BITS", rate)
        models.append(jlcm.compress(checkpoint, alpha=4, calibration=random_tokens(0, 2)))

    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict(), rtol=0, atol=0)
    assert "did not help" in capsys.readouterr().err


@pytest.mark.parametrize("count", [130, 600, 3000, 4096, 4200, 20000])
def test_held_out_tokens_are_never_fitted_and_short_text_loses_no_other(count):
    fitted, held_out = cut_windows([range(1, count + 1)], 512, []).divide(4096, 512)
    seen, judged = (set(text.tokens[text.real].tolist()) for text in (fitted, held_out))

    assert not seen & judged
    assert min(512, count // 8) / 2 < len(judged) <= 512
    assert len(seen | judged) >= min(count, 3584)
    assert count > 4096 or len(seen | judged) == count
