"""`jlcm.compress` and `jlcm.plan` on modules that are no supported language model."""

import copy
import pickle

import pytest
import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import jlcm
from jlcm.errors import JlcmWarning
from jlcm.palette.layers import weights_of
from jlcm.palette.palette import Palette
from tests.modules import correlated, error, mobile, perceptron, pictures, weight_bytes


def packed(model):
    return {name: w for name, w in weights_of(model).items() if isinstance(w, Palette)}


class Zoo(nn.Module):
    """Every kind of layer, with a tied table, a layer used twice and one never used."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.table, self.head = nn.Embedding(131, 64), nn.Linear(64, 131, bias=False)
        self.head.weight = self.table.weight
        self.conv = nn.Conv1d(64, 67, 3, padding=1)
        self.up = nn.ConvTranspose1d(67, 64, 2, stride=2)
        self.grouped = nn.Conv1d(64, 64, 3, groups=4)
        self.attention = nn.MultiheadAttention(64, 4, batch_first=True)
        self.cross = nn.MultiheadAttention(64, 4, batch_first=True)
        self.twice, self.unused = nn.Linear(64, 64), nn.Linear(64, 64)
        self.raw = nn.Parameter(torch.randn(64, 64) / 8)
        self.memory, self.tiny = nn.GRU(64, 8, batch_first=True), nn.Linear(8, 1)
        self.register_buffer("offset", torch.rand(64) * 1e-3)

    def forward(self, ids, gain=1.0):
        words = self.table(ids) * gain + self.offset
        x = self.grouped(self.up(self.conv(words.mT).relu())).mT
        x = x + self.attention(x, x, x)[0] + self.cross(x, words, words)[0]
        x = self.twice(self.twice(x).relu()) @ self.raw
        return self.head(x) + self.tiny(self.memory(x)[0])


def ids(count, seed=1):
    return torch.randint(131, (count, 12), generator=torch.Generator().manual_seed(seed))


@pytest.fixture(scope="module")
def zoo():
    return jlcm.compress(Zoo(), alpha=3.5, calibration=[{"ids": ids(64), "gain": 1.0, "label": 1}])


def test_every_kind_of_layer_is_packed_and_the_rest_is_explained(zoo):
    assert {name.split(".")[0] for name in packed(zoo)} == {
        *("table", "head", "conv", "up", "grouped", "attention", "cross", "twice", "unused", "raw")
    }
    assert packed(zoo)["head.weight"] is packed(zoo)["table.weight"]
    assert zoo.compression.dense == {
        "memory.weight_ih_l0": "GRU is not supported",
        "memory.weight_hh_l0": "GRU is not supported",
        "tiny.weight": "too small to gain from a codebook",
    }
    assert zoo.offset.equal(Zoo().offset)
    data_free = jlcm.compress(Zoo(), alpha=3.5)
    assert error(zoo, Zoo(), ids(16, 2)) < 0.7 * error(data_free, Zoo(), ids(16, 2)) < 0.1


def test_the_result_survives_saving_pickling_and_copying(zoo, tmp_path):
    jlcm.save(zoo, tmp_path / "out")
    assert weight_bytes(tmp_path / "out") <= 2 * zoo.compression.parameters / 3.5
    loaded = jlcm.load(tmp_path / "out", into=Zoo())
    for twin in (loaded, pickle.loads(pickle.dumps(zoo)), copy.deepcopy(zoo)):
        assert twin(ids(2)).equal(zoo(ids(2)))
        assert twin.compression.errors == zoo.compression.errors


@pytest.mark.parametrize("alpha", [2.5, 3.9, 5.33])
@pytest.mark.parametrize("example", [None, pictures(1)], ids=["untraced", "traced"])
def test_the_file_fills_its_budget_and_loads_as_it_was(tmp_path, alpha, example):
    model = jlcm.compress(mobile(), alpha=alpha, example_inputs=example, output=tmp_path / "out")
    budget = 2 * sum(x.numel() for x in mobile().parameters()) / alpha
    assert 0.98 * budget <= weight_bytes(tmp_path / "out") <= budget
    assert jlcm.load(tmp_path / "out", into=mobile())(pictures(2)).equal(model(pictures(2)))
    assert error(model, mobile(), pictures(8)) < 0.3 * 4 ** (2.5 - 16 / alpha) + 1e-3


def test_the_callers_module_is_untouched():
    net = mobile().train()
    before = copy.deepcopy(net.state_dict())
    jlcm.compress(net, alpha=4, calibration=pictures(32), reorder=True, effort="fast")
    assert net.training and not packed(net) and all(x.grad is None for x in net.parameters())
    assert all(value.equal(before[name]) for name, value in net.state_dict().items())


def test_calibration_and_then_distillation_each_lower_the_error_on_fresh_inputs():
    net, data = mobile(), pictures(256)
    options = [{"calibration": "none"}, {"calibration": data, "effort": "fast"}]
    options.append({"calibration": data, "effort": "best"})
    none, fast, best = (
        error(jlcm.compress(net, alpha=5.5, **x), net, pictures(64, 2)) for x in options
    )
    assert best < fast < none / 4


def test_batches_may_be_tensors_tuples_dicts_or_a_data_loader():
    net, x = perceptron(64, 96, 32), correlated(256, 64)
    loader = DataLoader(TensorDataset(x, torch.zeros(256).long()), batch_size=32)
    forms = [x, x.split(32), iter([(b,) for b in x.split(32)]), {"input": x, "labels": 0}, loader]
    outputs = [jlcm.compress(net, alpha=4, calibration=form)(x) for form in forms]
    assert all(y.equal(outputs[0]) for y in outputs)
    assert not jlcm.compress(net, alpha=4)(x).equal(outputs[0])


@pytest.mark.parametrize("count", [1, 5])
def test_a_short_calibration_warns_and_is_no_worse_than_none(count):
    net, x = perceptron(256, 256, 64), correlated(300, 256)
    x[:, 3] = 0
    with pytest.warns(JlcmWarning, match="short"):
        model = jlcm.compress(net, alpha=5, calibration=x[:count])
    assert error(model, net, x[5:]) <= 1.02 * error(jlcm.compress(net, alpha=5), net, x[5:])


def test_the_layer_that_the_output_feels_gets_the_wider_index():
    class Lopsided(nn.Module):
        def __init__(self):
            super().__init__()
            self.faint, self.loud = nn.Linear(64, 128), nn.Linear(64, 128)

        def forward(self, x):
            return self.faint(x) / 30 + self.loud(x)

    torch.manual_seed(0)
    palettes = packed(jlcm.compress(Lopsided(), alpha=3, calibration=torch.randn(512, 64)))
    assert palettes["loud.weight"].layout.bits >= palettes["faint.weight"].layout.bits + 3


def test_layers_can_be_skipped_or_pinned():
    model = jlcm.compress(mobile(), alpha=3, skip="fc", pin={"block.*": 7})
    assert model.compression.dense == {"fc.weight": "skipped by pattern"}
    assert {w.layout.bits for name, w in packed(model).items() if "block" in name} == {7}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_result_keeps_the_modules_type(dtype, tmp_path):
    net, x = mobile().to(dtype), pictures(32).to(dtype)
    model = jlcm.compress(net, alpha=3, calibration=x, effort="fast", output=tmp_path / "out")
    assert model(x).dtype == dtype and error(model, net, x) < 0.01
    assert weight_bytes(tmp_path / "out") <= 2 * model.compression.parameters / 3


def test_a_bfloat16_module_is_told_how_to_be_exported(tmp_path):
    model = jlcm.compress(perceptron(64, 96).bfloat16(), alpha=3)
    with pytest.raises(jlcm.InputError, match=r"\.float\(\)"):
        jlcm.export(model, "onnx", tmp_path / "out", example_inputs=torch.ones(1, 64).bfloat16())


def test_gpt2_takes_this_path_and_is_rebuilt_from_its_config(tmp_path):
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=131, n_positions=16, n_embd=64, n_layer=1, n_head=2)
    net = transformers.GPT2LMHeadModel(config).eval()
    batch = {"input_ids": ids(64), "labels": ids(64)}
    model = jlcm.compress(net, alpha=3.5, calibration=batch, output=tmp_path / "out")
    assert model.lm_head.palettes.weight is model.transformer.wte.palettes.weight
    assert "transformer.h.0.mlp.c_fc.weight" in packed(model)
    assert error(model, net, ids(8, 2)) < 0.05
    assert jlcm.load(tmp_path / "out")(ids(2)).logits.equal(model(ids(2)).logits)


def test_an_output_is_reused_only_for_the_same_inputs(tmp_path):
    net, x = perceptron(64, 96), correlated(256, 64)
    first = jlcm.compress(net, alpha=4, calibration=x, output=tmp_path / "out")
    assert jlcm.compress(net, alpha=4, calibration=x, output=tmp_path / "out")(x).equal(first(x))
    with pytest.raises(jlcm.InputError, match="already exists"):
        jlcm.compress(net, alpha=4, calibration=-x, output=tmp_path / "out")


def test_loading_into_another_architecture_leaves_it_as_it_was(tmp_path):
    jlcm.compress(mobile(), alpha=4, output=tmp_path / "out")
    other = mobile()
    other.fc = nn.Linear(128, 3)
    before = other(pictures(1))
    with pytest.raises(jlcm.InputError, match=r"fc\.bias"):
        jlcm.load(tmp_path / "out", into=other)
    assert other(pictures(1)).equal(before)


def poisoned():
    net = perceptron(64, 64, 64)
    net[2].weight.data[1, 1] = torch.nan
    return net


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        (poisoned(), {}, r"2\.weight holds NaN"),
        (nn.LayerNorm(8), {}, "no matrix"),
        (nn.ReLU(), {"calibration": torch.ones(4, 8)}, "no matrix"),
        (nn.Linear(64, 64, device="meta"), {}, "no values"),
        ({"weight": torch.ones(8, 8)}, {}, "dict is no model"),
        (perceptron(64, 64), {"alpha": 15}, "nearest"),
        (perceptron(64, 64), {"calibration": []}, "no batch"),
        (perceptron(64, 64), {"calibration": ["some text"]}, "no tensor"),
        (perceptron(64, 64), {"calibration": "text.txt"}, "on a file"),
        (perceptron(64, 64), {"calibration": torch.ones(4, 63)}, "first calibration batch"),
        (perceptron(64, 64), {"calibration": [torch.ones(99, 64), torch.ones(9, 63)]}, "batch"),
        (perceptron(64, 64), {"calibration": torch.full((4, 64), torch.nan)}, "NaN"),
        (perceptron(64, 64), {"alpha": None, "budget": "1GB"}, "example_inputs"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_refused(net, options, message):
    with pytest.raises(jlcm.InputError, match=message):
        jlcm.compress(net, **{"alpha": 3} | options)


def test_the_plan_counts_the_activations_that_are_alive_together():
    class Skip(nn.Sequential):
        def forward(self, x):
            return super().forward(x) + x

    def activations(kind):
        net = kind(nn.Linear(32, 64), nn.ReLU(inplace=True), nn.Linear(64, 256), nn.Linear(256, 32))
        plan = jlcm.plan(net, alpha=3, example_inputs=torch.ones(10, 32))
        return plan.memory["onnx"].activations

    assert activations(nn.Sequential) == 10 * 4 * (64 + 256)
    assert activations(Skip) == 10 * 4 * (32 + 64 + 256)


def test_a_memory_budget_chooses_alpha():
    net, x = perceptron(256, 512, 256), torch.ones(1, 256)
    peak = jlcm.plan(net, alpha=4, example_inputs=x).peak_bytes
    assert jlcm.compress(net, budget=peak, example_inputs=x).compression.alpha == 4
    with pytest.raises(jlcm.DoesNotFitError):
        jlcm.compress(net, budget=peak, example_inputs=x.expand(4000, -1))
