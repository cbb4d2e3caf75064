"""The ways of naming something on the Hugging Face Hub.

huggingface_hub's own parser refuses names with no owner and most of a model's pages, and a local
path must not wait for its import.
"""

import os
import re
from dataclasses import dataclass
from pathlib import PurePosixPath
from urllib.parse import parse_qs, unquote, urlsplit

from jlcm.errors import InputError

_PART = r"\w[\w.-]{0,95}"
_REVISION = r"(?P<revision>refs/(?:pr|convert)/[^/]+|[^/:]+)"
_ID = re.compile(
    rf"(?P<repo>{_PART}(?:/{_PART})?)(?:@{_REVISION})?(?:/(?P<path>[^:]*))?(?::(?P<kind>[\w-]+))?",
    re.ASCII,
)
_FILE_PAGE = re.compile(
    rf"(?P<repo>{_PART}(?:/{_PART})?)/(?:tree|blob|blame|raw|resolve|commits?)/{_REVISION}"
    r"(?:/(?P<path>.*))?",
    re.ASCII,
)
# A `Path` keeps only one of the two slashes.
_SCHEME = re.compile(r"(https?|hf):/{1,2}", re.IGNORECASE)
_HOSTS = ("huggingface.co", "www.huggingface.co", "hf.co")
_NOT_MODELS = {
    "datasets": "a data set",
    "spaces": "a Space",
    "collections": "a collection",
    "papers": "a paper",
    "buckets": "a bucket",
    "docs": "a page of documentation",
    "blog": "an article",
}
_FILE_SUFFIXES = (".gguf", ".safetensors", ".bin", ".json", ".pt", ".pth", ".onnx", ".ckpt")


@dataclass(frozen=True)
class Address:
    repo: str
    revision: str | None = None
    path: str = ""  # A folder or a file in the repository.
    gguf_type: str = ""  # From `owner/name:Q4_K_M`, as llama.cpp and Ollama write it.

    @property
    def name(self) -> str:
        """What to call the model."""
        path = PurePosixPath(self.path if self.path.endswith(".gguf") else self.repo)
        return path.name.removesuffix(".gguf")


def parse_address(given: str) -> Address | None:
    """What `given` names on the Hub, or None if it can only be meant as a local path."""
    text = given.strip().replace(os.sep, "/")
    scheme = _SCHEME.match(text)
    text = text[scheme.end() :] if scheme else text
    first, slash, rest = text.partition("/")
    hosts = (*_HOSTS, urlsplit(os.environ.get("HF_ENDPOINT", "")).netloc.lower())
    if scheme and scheme[1].lower() == "hf":
        address = _from_id(_model_part(text, given).removeprefix("models/"))
    elif first and first.lower() in hosts:
        address = _from_page(_model_part(rest, given))
    elif scheme:
        raise InputError(f"{given} is not on the Hugging Face Hub; download it, and pass its path")
    else:
        # "models/lama" is a slip if there is a folder called "models" here.
        address = None if slash and os.path.isdir(first) else _from_id(text)
        return None if address is None or address.repo.lower().endswith(_FILE_SUFFIXES) else address
    if address is None:
        raise InputError(f"{given} names no model; give a model's page, or its id, owner/name")
    return address


def _model_part(text: str, given: str) -> str:
    if kind := _NOT_MODELS.get(text.partition("/")[0]):
        raise InputError(f"{given} is {kind}, not a model; give a model's page, or its id")
    return text


def _from_id(text: str) -> Address | None:
    if (match := _ID.fullmatch(text)) is None:
        return None
    revision = match["revision"] and unquote(match["revision"])
    return Address(match["repo"], revision, (match["path"] or "").strip("/"), match["kind"] or "")


def _from_page(text: str) -> Address | None:
    page = urlsplit(text)
    revision: str | None
    if match := _FILE_PAGE.fullmatch(page.path.rstrip("/")):
        repo, revision, path = match["repo"], unquote(match["revision"]), match["path"] or ""
    else:  # The model's card, another of its tabs, or the address that git clones.
        card = _from_id("/".join(page.path.split("/")[:2]).removesuffix(".git"))
        if card is None or not page.query:
            return card
        repo, revision, path = card.repo, card.revision, ""
    shown = parse_qs(page.query).get("show_file_info", [unquote(path)])[0]
    return Address(repo, revision, shown)
