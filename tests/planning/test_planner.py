import json
import re
import subprocess
import sys

import pytest

import jlcm
from jlcm.checkpoints import hub

GB = 1 << 30
SEVEN_B = {
    "model_type": "llama",
    "vocab_size": 32000,
    "hidden_size": 4096,
    "intermediate_size": 11008,
    "num_hidden_layers": 32,
    "num_attention_heads": 32,
    "max_position_embeddings": 4096,
}


@pytest.fixture
def seven_b(tmp_path):
    (tmp_path / "config.json").write_text(json.dumps(SEVEN_B))
    return tmp_path


def test_the_sizes_are_those_worked_out_by_hand(seven_b):
    plan = jlcm.plan(seven_b, alpha=4, context=256)

    assert plan.parameters == 6_738_415_616
    assert plan.weight_bytes == 6_738_415_616 // 2
    assert plan.kv_cache_bytes == 256 << 20
    assert jlcm.plan(seven_b, alpha=4, context=256, kv_bits=16).kv_cache_bytes == 128 << 20


@pytest.mark.parametrize("to", ["onnx", "executorch", "coreml", "onnx,executorch,coreml"])
@pytest.mark.parametrize("gigabytes", [4, 6])
def test_the_plan_takes_the_smallest_alpha_that_fits(seven_b, to, gigabytes):
    plan = jlcm.plan(seven_b, budget=f"{gigabytes}GB", to=to)

    assert plan.fits
    assert plan.peak_bytes <= plan.budget_bytes == gigabytes * GB
    assert jlcm.plan(seven_b, alpha=plan.alpha - 0.01, to=to).peak_bytes > plan.budget_bytes


def test_plenty_of_memory_stops_at_eight_bits(seven_b):
    assert jlcm.plan(seven_b, budget="64GB").alpha == 2


def test_7b_does_not_fit_a_2gb_phone_but_does_fit_2gb(seven_b, cli):
    status, output, _ = cli("plan", seven_b, "--device", "Galaxy A10")

    assert status == 1
    assert "does not fit" in output
    assert "--budget 2GB --context 256" in output
    assert jlcm.plan(seven_b, budget="2GB", context=256).fits


@pytest.mark.parametrize("size", [["--budget", "2GB"], ["--device-ram", "6GB"]])
def test_every_remedy_that_the_plan_offers_works(seven_b, cli, size):
    status, output, _ = cli("plan", seven_b, *size, "--json")
    remedies = [re.findall(r"--\S+ \S+", line) for line in json.loads(output)["advice"]]

    assert status == 1
    assert sum(map(bool, remedies)) >= 3
    for flags in filter(None, remedies):
        assert cli("plan", seven_b, *size, *" ".join(flags).split())[0] == 0


def test_the_allowance_is_androids_unless_core_ml_is_the_only_target(seven_b):
    android = jlcm.plan(seven_b, device_ram="4GB", to="onnx,coreml")
    apple = jlcm.plan(seven_b, device_ram="4GB", to="coreml")

    assert (android.platform, apple.platform) == ("android", "ios")
    assert android.budget_bytes < apple.budget_bytes < 4 * GB
    assert apple.memory["coreml"].estimate


def test_a_target_that_saves_no_memory_on_a_phone_is_refused(seven_b):
    with pytest.raises(jlcm.InputError, match="use --to onnx"):
        jlcm.plan(seven_b, device="iPhone 8", to="coreml")


def test_under_two_bits_comes_with_a_warning(seven_b):
    with pytest.warns(UserWarning, match="one bit"):
        assert jlcm.plan(seven_b, alpha=10).bits_per_weight == 1.6


def test_a_model_given_by_its_config_is_named_after_its_folder(seven_b):
    assert jlcm.plan(seven_b / "config.json", alpha=4).model == seven_b.name


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({"budget": "1.5GB"}, "does not fit"),
        ({"budget": "1.5GB", "pin": {"*": 1}}, "downloading"),
        ({"budget": "4GB"}, "downloading"),
        ({"budget": "4GB", "skip": "*_proj"}, "does not fit"),
        ({"budget": "4GB", "skip": "no_such_layer"}, "matches no layer"),
        ({"alpha": 15.95}, "no width reaches"),
        ({"alpha": 15.95, "layout": "multi-codebook"}, "downloading"),
    ],
)
def test_weights_are_fetched_only_if_the_real_plan_fits(seven_b, monkeypatch, options, outcome):
    def download_weights(repo, folder):
        raise ValueError("downloading")

    monkeypatch.setattr(hub, "download_config", lambda repo: seven_b)
    monkeypatch.setattr(hub, "download_weights", download_weights)

    with pytest.raises(ValueError, match=outcome):
        jlcm.compress("owner/name", context=128, **options)


def test_planning_imports_no_heavy_library(seven_b):
    script = (
        "import sys; from jlcm.cli.main import main; status = main(sys.argv[1:]);"
        "heavy = {'torch', 'transformers', 'onnxruntime', 'coremltools', 'executorch'};"
        "sys.exit(status or ' '.join(heavy & set(sys.modules)) or 0)"
    )
    arguments = ["plan", seven_b, "--budget", "8GB", "--to", "onnx,executorch,coreml"]
    done = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)

    assert (done.returncode, done.stderr) == (0, b"")


def test_the_quality_hint_worsens_as_alpha_grows(seven_b):
    hints = [jlcm.plan(seven_b, alpha=alpha).quality for alpha in (3.9, 4.5, 5.2, 6, 7)]
    rises = [int(re.search(r"about (\d+)%", hint)[1]) for hint in hints]

    assert rises == sorted(set(rises))
    assert "under" in jlcm.plan(seven_b, alpha=2).quality
