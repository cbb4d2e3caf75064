"""The real huggingface_hub client, against a Hub of our own on the loopback interface."""

import hashlib
import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

COMMIT = "c0ffee" * 6 + "abcd"
SPARE = dict.fromkeys(["original/consolidated.00.pth", "consolidated.safetensors", "code.py"], "x")
SHARDED = {
    "config.json": '{"model_type": "llama"}',
    "tokenizer.json": "{}",
    "model.safetensors.index.json": '{"weight_map": {"a": "first.safetensors"}}',
    "first.safetensors": "weights",
}
REPOS = {
    "us/both": SHARDED | SPARE | {"pytorch_model.bin": "pickle"},
    "us/planned": SHARDED,
    "us/pickled": SPARE | {"config.json": "{}", "pytorch_model.bin": "pickle"},
    "us/awq": SHARDED | {"config.json": '{"quantization_config": {"quant_method": "awq"}}'},
    "us/lora": {"adapter_config.json": "{}", "adapter_model.safetensors": "x"},
    "us/gguf": {"small.gguf": "x"},
    "us/gated": SHARDED,
}
CLIENT = """
import json, sys
from jlcm.errors import InputError
from jlcm.checkpoints.source import locate

def answer(repo):
    try:
        return str(locate(repo.rstrip("?"), weights=not repo.endswith("?")))
    except InputError as error:
        return str(error)

print(json.dumps({repo: answer(repo) for repo in sys.argv[1:]}))
"""


class Hub(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = self.path.partition("?")[0].removeprefix("/api/models").split("/")
        repo, name = "/".join(parts[1:3]), "/".join(parts[5:])
        if repo not in REPOS:
            self.answer(404, "", {"X-Error-Code": "RepoNotFound"})
        elif self.path.startswith("/api/"):
            files = [{"rfilename": name} for name in REPOS[repo]]
            self.answer(200, json.dumps({"id": repo, "sha": COMMIT, "siblings": files}), {})
        elif repo == "us/gated":
            self.answer(403, "", {"X-Error-Code": "GatedRepo"})
        else:
            tag = hashlib.sha1(REPOS[repo][name].encode()).hexdigest()
            self.answer(200, REPOS[repo][name], {"ETag": f'"{tag}"', "X-Repo-Commit": COMMIT})

    do_HEAD = do_GET

    def answer(self, status, body, headers):
        self.send_response(status)
        for key, value in (headers | {"Content-Length": len(body)}).items():
            self.send_header(key, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body.encode())


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    """What `locate` says with the Hub up, then down, then switched off. "?" asks for no weights."""
    home = tmp_path_factory.mktemp("hub")
    server = ThreadingHTTPServer(("127.0.0.1", 0), Hub)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("HF_")}
    environment |= {
        "HF_HOME": str(home),
        "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "no_proxy": "127.0.0.1",
    }

    def ask(*repos, **settings):
        command = [sys.executable, "-c", CLIENT, *repos]
        return json.loads(subprocess.check_output(command, env=environment | settings, cwd=home))

    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            up = ask(*sorted(REPOS.keys() - {"us/planned"}), "us/planned?", "us/unknown")
        finally:
            server.shutdown()
    later = ("us/both", "us/planned?", "us/planned", "us/unknown")
    return {"up": up, "down": ask(*later), "off": ask(*later, HF_HUB_OFFLINE="1")}


def files_in(folder):
    return {path.name for path in Path(folder).iterdir()}


def test_only_the_files_that_will_be_read_are_fetched(answers):
    assert files_in(answers["up"]["us/both"]) == set(SHARDED)
    assert files_in(answers["up"]["us/pickled"]) == {"config.json", "pytorch_model.bin"}
    assert files_in(answers["up"]["us/planned?"]) == {"config.json"}


def test_a_quantized_model_is_refused_before_its_weights_are_fetched(answers):
    assert "already quantized" in answers["up"]["us/awq"]
    folder = answers["up"]["us/both"].replace("us--both", "us--awq")
    assert files_in(folder) == {"config.json"}


@pytest.mark.parametrize("state", ["down", "off"])
def test_the_cache_serves_what_it_holds_when_the_hub_does_not(answers, state):
    for repo in ("us/both", "us/planned?"):
        assert answers[state][repo] == answers["up"][repo]


@pytest.mark.parametrize(
    ("state", "repo", "cause"),
    [
        ("up", "us/unknown", "nor a model on the Hub"),
        ("up", "us/gated", "is gated"),
        ("up", "us/lora", "LoRA adapter"),
        ("up", "us/gguf", "hf download us/gguf small.gguf"),
        ("down", "us/unknown", "could not be fetched"),
        ("down", "us/planned", "could not be fetched"),
        ("off", "us/unknown", "HF_HUB_OFFLINE"),
        ("off", "us/planned", "HF_HUB_OFFLINE"),
    ],
)
def test_a_model_that_cannot_be_had_gets_one_line(answers, state, repo, cause):
    assert cause in answers[state][repo] and "\n" not in answers[state][repo]
