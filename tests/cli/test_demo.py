import json
import shutil
import subprocess

import pytest

from jlcm.cli.main import main


@pytest.mark.parametrize(("chats", "prompt"), [(True, "France?'"), (False, "language is'")])
def test_the_demo_prompts_a_model_as_what_it_is_and_ends_with_its_speed_and_memory(
    checkpoint, tmp_path, cli, monkeypatch, chats, prompt
):
    model = shutil.copytree(checkpoint, tmp_path / "tiny")
    if not chats:
        (model / "chat_template.jinja").unlink()
    real_run = subprocess.run

    def run(command, **options):
        """Compress here and without data, which spares importing torch again and writing text."""
        if "compress" not in command:
            return real_run(command, **options)
        return subprocess.CompletedProcess(command, main([*command[3:], "--calibration", "none"]))

    monkeypatch.setattr(subprocess, "run", run)

    status, output, _ = cli("demo", model, "-o", tmp_path / "demo")

    assert status == 0 and "The bundle is valid." in output
    asked, *_, last = output.rpartition("$ jlcm run ")[2].splitlines()
    assert prompt in asked.replace('"', "'")
    assert "tokens/s, peak" in last


def test_the_demo_refuses_what_cannot_write_before_any_work(tmp_path, cli):
    config = {"model_type": "bert", "architectures": ["BertModel"]}
    (tmp_path / "config.json").write_text(json.dumps(config))
    status, output, message = cli("demo", tmp_path, "-o", tmp_path / "demo")
    assert (status, output) == (2, "") and "no language model" in message
