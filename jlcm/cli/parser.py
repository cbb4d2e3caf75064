"""The commands and their options."""

import argparse
import json
import os
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from jlcm.compression.efforts import EFFORTS
from jlcm.compression.method import CLUSTERINGS, LAYOUTS, METHODS, SOLVERS, Method
from jlcm.compression.settings import SEED
from jlcm.errors import InputError

_MODEL = "a Hugging Face folder or Hub id, of a model or a LoRA adapter, or a GGUF file"
_DEMO_MODEL = "openai-community/gpt2"
_EPILOG = "Exit status: 0 done; 1 does not fit, or does not match; 2 bad input."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if "expected one argument" in message and any(x in message for x in ("ram", "budget")):
            message += ", a size above zero such as 2GB"  # "-1GB" is taken for an option.
        raise InputError(f"{message}; see `{self.prog} --help`")


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _pin(text: str) -> tuple[str, int]:
    pattern, _, bits = text.rpartition("=")
    if not pattern or not bits.isdecimal():
        raise argparse.ArgumentTypeError(f"write {text!r} as PATTERN=BITS, such as lm_head=6")
    return pattern, int(bits)


def _variable(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip().isidentifier():
        raise argparse.ArgumentTypeError(f"write {text!r} as NAME=VALUE, such as reasoning=low")
    # Python's "False" would otherwise be a text, which counts as true.
    spelled = {"True": "true", "False": "false", "None": "null"}.get(value, value)
    try:
        return name.strip(), json.loads(spelled)
    except (ValueError, RecursionError):
        return name.strip(), value


def _add_size(command: argparse.ArgumentParser) -> None:
    section = command.add_argument_group("size (give one of the first four)")
    size = section.add_mutually_exclusive_group(required=True)
    size.add_argument("--device-ram", metavar="SIZE", help="the phone's RAM, such as 2GB")
    size.add_argument("--device", metavar="NAME", help='a phone, such as "Galaxy A10"')
    size.add_argument("--budget", metavar="SIZE", help="what the process may use, all of it")
    size.add_argument("--alpha", type=_number, help="fp16 size over compressed size")
    section.add_argument("--platform", choices=["android", "ios"], help="for --device-ram")


def _add_target_options(command: argparse.ArgumentParser, planned: bool = False) -> None:
    usual = (
        "1024, or the model's limit",
        "the best that fits, or with --alpha 32; 16 for Core ML",
        "18, or the phone's last",
    )
    context, bits, ios = ("the plan's" if planned else default for default in usual)
    add = command.add_argument
    length = f"tokens in the KV cache, or an encoder's longest input (default: {context})"
    add("--context", type=int, metavar="N", help=length)
    precision = f"the cache's precision (default: {bits})"
    add("--kv-bits", type=int, choices=[32, 16, 8, 4], help=precision)
    add("--ios", type=int, metavar="N", help=f"the oldest iOS for Core ML (default: {ios})")


def _add_json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print the result as JSON")


def _add_base(command: argparse.ArgumentParser) -> None:
    meaning = "what an adapter is merged into (default: the model that it names)"
    command.add_argument("--base", metavar="MODEL", help=meaning)


def _plan(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", help=_MODEL)
    _add_base(command)
    _add_size(command)
    command.add_argument("--to", metavar="TARGETS", help="onnx (default), executorch, coreml")
    _add_target_options(command)
    _add_json(command)


def _compress(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help=_MODEL)
    _add_base(command)
    _add_size(command)
    add("-o", "--output", type=_path, required=True, metavar="DIR", help="a new folder")
    add(
        "--calibration",
        metavar="FILE|none",
        help="text, a data set or a folder of images (default: a language model gets general text)",
    )
    add("--effort", choices=list(EFFORTS), default="normal", help="for quality (default: normal)")
    add("--minutes", type=_number, metavar="N", help="spend about so long, in place of --effort")
    add("--to", metavar="TARGETS", help="also export and validate: onnx,executorch,coreml")
    _add_target_options(command)
    add("--skip", action="append", default=[], metavar="PATTERN", help="leave layers in fp16")
    add(
        "--pin",
        action="append",
        default=[],
        type=_pin,
        metavar="PATTERN=BITS",
        help="set their bits",
    )
    add(
        "--compute",
        choices=["cpu", "cuda", "mps"],
        default="cpu",
        help="where the work is done (default: cpu)",
    )
    seeded = f"for self-written text, the survey and distillation, not clustering (default: {SEED})"
    add("--seed", type=int, default=SEED, metavar="N", help=seeded)
    _add_method(command)


def _add_method(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("method (the other options each replace a part)").add_argument
    add("--method", choices=list(METHODS), default="default", help="paper: its own choices")
    add("--clustering", choices=CLUSTERINGS, help="scikit-learn's (default: a batched k-means)")
    add("--layout", choices=LAYOUTS, help="of codebooks and scales (default: hybrid)")
    add("--reorder", action=argparse.BooleanOptionalAction, help="put similar neurons together")
    add("--solver", choices=SOLVERS, help="default: alternating; the rest are the paper's ablation")
    add("--steps", type=int, metavar="N", help=f"by gradient, a layer (default: {Method.steps})")


def _export(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=_path, metavar="DIR", help="a compressed folder")
    add("--to", required=True, metavar="TARGET", help="onnx, executorch or coreml")
    add("-o", "--output", type=_path, required=True, metavar="BUNDLE", help="a new folder")
    _add_target_options(command, planned=True)
    add("--portable", action="store_true", help="for a runtime without our kernel")


def _validate(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bundle", type=_path, help="an exported bundle")
    add("--against", type=_path, metavar="DIR", help="compare with this folder, on fresh inputs")
    _add_json(command)


def _run(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bundle", type=_path, help="an exported language model")
    add("--prompt", metavar="TEXT", help="answer this and exit; - is all of standard input")
    add("--max-new-tokens", type=int, default=256, metavar="N", help="default: 256")
    add("--schema", type=_path, metavar="FILE", help="answer in JSON that fits this JSON Schema")
    add("--portable", action="store_true", help="run without our kernel")
    add("--no-draft", dest="draft", action="store_false", help="run one token a step")
    _add_json(command)
    add = command.add_argument_group("chat template").add_argument
    add("--system", metavar="TEXT", help="the system prompt")
    add("--thinking", action=argparse.BooleanOptionalAction, help="reason before answering")
    add(
        "--template-var",
        action="append",
        default=[],
        type=_variable,
        metavar="NAME=VALUE",
        help="any other variable of the template; the value is JSON or plain text",
    )
    add("--raw", action="store_true", help="skip the chat template")
    add = command.add_argument_group("sampling").add_argument
    add("--model-sampling", action="store_true", help="take the defaults from the checkpoint")
    add("--temperature", type=_number, help="default: 0, the most likely token")
    add("--top-k", type=int, metavar="K", help="with --temperature: the K likeliest")
    add("--top-p", type=_number, metavar="P", help="or this much probability")
    add("--min-p", type=_number, metavar="P", help="drop tokens under P times the likeliest")
    add("--repetition-penalty", type=_number, metavar="X", help="default: 1, none")
    add("--seed", type=int, help="make sampling repeatable")
    add("--stop", action="append", default=[], metavar="TEXT", help="end the answer before this")


def _bench(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bundle", type=_path, help="an exported language model")
    add("--prompt-tokens", type=int, metavar="N", help="default: 256, cut to the context")
    add("--answer-tokens", type=int, metavar="N", help="default: 64, cut to the context")
    add("--portable", action="store_true", help="run without our kernel")
    _add_json(command)


def _serve(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bundles", type=_path, nargs="+", metavar="BUNDLE", help="a language model or an embedder")
    add("--port", type=int, default=8000, metavar="N", help="default: 8000; 0: any free one")
    add("--host", default="127.0.0.1", metavar="ADDRESS", help="default: this computer alone")
    add(
        "--api-key",
        default=os.environ.get("JLCM_API_KEY"),
        metavar="KEY",
        help="what clients must send; any other --host needs one (default: $JLCM_API_KEY)",
    )
    add("--allow-host", action="append", default=[], metavar="NAME", help="another name for it")
    add("--max-requests", type=int, default=64, metavar="N", help="held at once (default: 64)")
    add("--portable", action="store_true", help="run without our kernel")


def _eval(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", help=f"{_MODEL}, a compressed folder or a bundle")
    _add_base(command)
    add("--text", type=_path, metavar="FILE", help="perplexity on this text")
    add("--windows", type=int, default=16, metavar="N", help="of 512 tokens (default: 16; 0: all)")
    add("--against", metavar="MODEL", help="also KL divergence from this model, on --text")
    add(
        "--choices",
        type=_path,
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="zero-shot accuracy on these multiple-choice sets",
    )
    add("--images", type=_path, metavar="DIR", help="top-1 on a subfolder of images for each class")
    add("--portable", action="store_true", help="run a bundle without our kernel")
    _add_json(command)


def _report(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folder", type=_path, metavar="DIR", help="a compressed folder, with any bundles inside it")
    add("-o", "--output", type=_path, required=True, metavar="FILE.html", help="the page to write")


def _demo(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", nargs="?", default=_DEMO_MODEL, help=f"{_MODEL} (default: {_DEMO_MODEL})")
    _add_base(command)
    add("-o", "--output", type=_path, default=Path("jlcm-demo"), help="default: jlcm-demo")


_COMMANDS = {
    "plan": (_plan, "choose α for a phone, and show where the memory goes"),
    "compress": (_compress, "compress a model to codebooks and indices"),
    "export": (_export, "write a compressed model as a bundle for a runtime"),
    "validate": (_validate, "check a bundle's outputs and memory in its runtime"),
    "run": (_run, "generate text from a bundle"),
    "bench": (_bench, "measure a bundle's speed and memory on this computer"),
    "serve": (_serve, "answer OpenAI's API over HTTP"),
    "eval": (_eval, "measure perplexity or accuracy"),
    "report": (_report, "write a page on a compressed model's memory, layers and results"),
    "demo": (_demo, "fetch a small language model, compress it and let it write"),
}


def _build_parser() -> argparse.ArgumentParser:
    # Abbreviations would become promises, which a later option could break.
    strict: dict[str, Any] = {"allow_abbrev": False, "epilog": _EPILOG}
    parser = _Parser(prog="jlcm", description="Get a neural network onto a phone.", **strict)
    parser.add_argument("--version", action="version", version=f"jlcm {version('jlcm')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_options, summary) in _COMMANDS.items():
        add_options(commands.add_parser(name, help=summary, description=summary, **strict))
    return parser


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options, extra = _build_parser().parse_known_args(arguments)
    if extra:
        # `--device Galaxy A10` and `--budget 2 GB` leave a word over.
        hint = "" if extra[0].startswith("-") else "put quotes round a value with spaces, or "
        raise InputError(
            f"unrecognized arguments: {' '.join(extra)}; {hint}see `jlcm {options.command} --help`"
        )
    return options
