"""Runs that are killed, interrupted or starved of disk."""

import os
import random
import resource
import shutil
import signal

import pytest

import jlcm
from jlcm.cli.main import main
from jlcm.compression.efforts import EFFORTS, Effort
from jlcm.storage.journal import Journal
from tests.factories import write_checkpoint


@pytest.fixture(autouse=True)
def brief_effort(monkeypatch):
    """Every stage, and enough distillation to pass a checkpoint."""
    monkeypatch.setitem(EFFORTS, "normal", Effort(512, 512, 1, 1024))
    monkeypatch.setitem(EFFORTS, "best", Effort(512, 1024, 3, 1024))
    monkeypatch.setattr("jlcm.compression.distillation._CHECKPOINT_STEPS", 1)
    monkeypatch.setattr("jlcm.compression.decoders.self_written._LENGTH", 64)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def in_child(arguments, prepare):
    """Run the command line in a fork, which costs no import and can really be killed."""
    if (pid := os.fork()) == 0:
        status = 99
        try:
            prepare()
            status = main([str(argument) for argument in arguments])
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def die_at_write(number):
    """Send SIGKILL just before the process's `number`th fsync."""

    def prepare():
        remaining = iter(range(number))
        os.fsync = lambda _: next(remaining, None) is None and os.kill(os.getpid(), signal.SIGKILL)

    return prepare


def finish_through_kills(arguments, output, gaps):
    """Rerun a command, killing it after each gap, until it ends. Returns the number of kills."""
    for kills, gap in enumerate(gaps):
        status = in_child(arguments, die_at_write(gap))
        if status == 0:
            return kills
        assert status == -signal.SIGKILL
        assert not output.exists()
    raise AssertionError("the command never finished")


@pytest.mark.parametrize("effort", ["normal", "best"])
def test_compress_killed_anywhere_finishes_with_the_same_bytes(
    effort, checkpoint, text_file, tmp_path, cli
):
    options, draw = ["--alpha", "4", "--effort", effort], random.Random(0)
    if effort == "best":  # With the user's text, which the model then adds to.
        options += ["--calibration", text_file]
    command = ["compress", checkpoint, *options, "-o"]
    assert cli(*command, tmp_path / "calm")[0] == 0

    gaps = [draw.randint(1, 4) for _ in range(7)] + [5, 100]
    kills = finish_through_kills([*command, tmp_path / "stormy"], tmp_path / "stormy", gaps)

    assert kills >= 7
    assert contents(tmp_path / "stormy") == contents(tmp_path / "calm")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["calm", "stormy"]


@pytest.mark.parametrize("target", ["onnx", "executorch", "coreml"])
def test_export_killed_anywhere_finishes_with_the_same_bytes(target, compressed, tmp_path, cli):
    before, command = contents(compressed), ["export", compressed, "--to", target, "-o"]
    assert cli(*command, tmp_path / "calm")[0] == 0

    kills = finish_through_kills([*command, tmp_path / "stormy"], tmp_path / "stormy", [0, 4, 100])

    assert kills == 2
    assert contents(compressed) == before
    assert contents(tmp_path / "stormy") == contents(tmp_path / "calm")


def interrupt_after(monkeypatch, parts):
    add_part = Journal.add_part

    def add_then_stop(journal, weights):
        add_part(journal, weights)
        if journal.finished == parts:
            monkeypatch.setattr(Journal, "add_part", add_part)
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "add_part", add_then_stop)


def test_a_rerun_resumes_and_a_third_run_finds_the_work_done(
    checkpoint, tmp_path, cli, monkeypatch
):
    command = [
        "compress",
        checkpoint,
        "--alpha",
        "4",
        "--calibration",
        "none",
        "-o",
        tmp_path / "o",
    ]
    interrupt_after(monkeypatch, 2)

    interrupted, resumed, repeated = cli(*command), cli(*command), cli(*command)

    assert (interrupted[0], resumed[0], repeated[0]) == (130, 0, 0)
    assert "finished 2 parts" in resumed[2]
    assert "already holds" in repeated[2]
    assert cli(*command, "--seed", "1")[0] == 2


def test_changed_weights_are_noticed_and_not_mixed_with_the_old(tmp_path, cli, monkeypatch):
    model = write_checkpoint(tmp_path / "in")
    command = ["compress", tmp_path / "in", "--alpha", "4", "--calibration", "none", "-o"]
    interrupt_after(monkeypatch, 2)
    cli(*command, tmp_path / "resumed")
    model.model.embed_tokens.weight.data *= 2
    model.save_pretrained(tmp_path / "in")

    assert "starting again" in cli(*command, tmp_path / "resumed")[2]

    cli(*command, tmp_path / "fresh")
    assert contents(tmp_path / "resumed") == contents(tmp_path / "fresh")


@pytest.mark.parametrize("command", ["compress", "onnx", "executorch", "coreml"])
def test_a_disk_that_fills_gives_one_line_and_a_rerun_finishes(
    command, checkpoint, compressed, tmp_path, capfd
):
    def limit_files():  # Writes past this size fail, as they do on a full disk.
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (16_000, 16_000))

    source = shutil.copytree(compressed, tmp_path / "source")
    arguments = ["export", source, "--to", command, "-o"]
    if command == "compress":
        arguments = ["compress", checkpoint, "--alpha", "3", "-o"]
    assert main([*map(str, arguments), str(tmp_path / "roomy")]) == 0
    capfd.readouterr()

    assert in_child([*arguments, tmp_path / "out"], limit_files) == 2

    assert "space" in capfd.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "out").exists()
    assert main([*map(str, arguments), str(tmp_path / "out")]) == 0
    assert contents(tmp_path / "out") == contents(tmp_path / "roomy")
    jlcm.load(source)
