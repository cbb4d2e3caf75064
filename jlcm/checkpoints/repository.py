"""One commit of a Hub repository: from the Hub or, when that fails, from the local cache.

huggingface_hub is imported inside each function, since a local model must not wait for it.
"""

import json
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jlcm.checkpoints.files import stays_inside
from jlcm.errors import InputError, cause_of

_RETRIES = 3
_RETRY_NOISE = re.compile("thrown while requesting|^Retrying in")  # Our one line gives the cause.
_LOGIN = "run `hf auth login`"


class NotFoundError(InputError):
    """Nothing at all was found under a name, which may be a mistyped path."""


def cached(repo: str, revision: str | None = None) -> Path | None:
    """A repository's folder in the local cache, however little it holds. Asks no server."""
    from huggingface_hub import snapshot_download

    try:
        folder = snapshot_download(
            repo, revision=revision, allow_patterns=[], local_files_only=True
        )
    except (ValueError, OSError):
        return None
    return Path(str(folder))


class Repository:
    def __init__(self, repo: str, revision: str | None) -> None:
        self.repo, self._revision = repo, revision
        self._obstacle = ""  # Why the cache alone must serve.
        snapshot = cached(repo, revision)
        try:
            # A missing network is not waited for if the cache may do, or the name may be a slip.
            self._list(patient=snapshot is None and "/" in repo)
            self.names_are_whole = True
        except Exception as error:  # The HTTP client, and so its errors, differ between versions.
            self._obstacle = _explanation(error)
            if snapshot is None:
                # One plain word is far more often a mistyped folder than a model with no owner.
                absent = "does not exist here" if repo.isalpha() else "is not a local path"
                raise NotFoundError(f"{repo} {absent}, and {self._obstacle}") from error
            self._recall(snapshot)

    def fetch(self, name: str) -> Path:
        """A file, in the cache. The first one pins the commit, and may change `names`."""
        from huggingface_hub import hf_hub_download

        with self._explained(name):
            only_cache = bool(self._obstacle)
            path = Path(
                hf_hub_download(
                    self.repo, name, revision=self._revision, local_files_only=only_cache
                )
            )
            # Asking for the first by its branch is what lets the cache find the commit offline.
            self._revision = path.parents[name.count("/")].name
            if self._revision != self._commit and not only_cache:
                self._list()
        return path

    def peek(self, name: str, size: int) -> bytes:
        """The first `size` bytes of a file, without the rest."""
        from huggingface_hub import hf_hub_url, utils

        if self._obstacle or self.holds(name):
            with self.fetch(name).open("rb") as file:
                return file.read(size)
        url = hf_hub_url(self.repo, name, revision=self._commit)
        options, start = _request_options(Range=f"bytes=0-{size - 1}"), bytearray()
        with self._explained(name), utils.http_stream_backoff("GET", url, **options) as response:
            utils.hf_raise_for_status(response)
            for chunk in response.iter_bytes():
                start += chunk
                if len(start) >= size:  # A mirror may ignore the range.
                    break
        return bytes(start[:size])

    def holds(self, name: str) -> bool:
        return isinstance(self._in_cache(name), str)

    def lacks(self, name: str) -> bool:
        """Whether the cache has heard from the Hub that there is no such file."""
        return self._in_cache(name) is not None and not self.holds(name)

    def notes(self) -> Path:
        """A folder for what we keep of this commit, in huggingface_hub's place for such things."""
        from huggingface_hub import cached_assets_path

        return cached_assets_path("jlcm", self.repo, self._commit)

    def _in_cache(self, name: str) -> object:
        from huggingface_hub import try_to_load_from_cache

        return try_to_load_from_cache(self.repo, name, revision=self._commit)

    def _list(self, patient: bool = True) -> None:
        from huggingface_hub import constants, utils

        # This is `model_info`'s request. That function never retries.
        utils.validate_repo_id(self.repo)
        url = f"{constants.ENDPOINT}/api/models/{self.repo}"
        url += f"/revision/{quote(self._revision, safe='')}" if self._revision else ""
        options = _request_options()
        if not patient:
            options["retry_on_exceptions"] = ()
        with _quiet_retries():
            response = utils.http_backoff("GET", url, **options)
        utils.hf_raise_for_status(response)
        listing = response.json()
        if not re.fullmatch("[0-9a-f]{40}", listing["sha"]):
            raise ValueError("its answer names no commit")
        self._commit: str = listing["sha"]
        names = (file["rfilename"] for file in listing["siblings"])
        self.names: list[str] = sorted(filter(stays_inside, names))
        with suppress(OSError):  # Kept so that, offline, a missing file can be named.
            (self.notes() / "files.json").write_text(json.dumps(self.names), "utf-8")

    def _recall(self, snapshot: Path) -> None:
        self._commit = snapshot.name
        try:
            self.names = json.loads((self.notes() / "files.json").read_bytes())
            self.names_are_whole = True
        except (OSError, ValueError):  # Another tool filled the cache.
            files = (path for path in snapshot.rglob("*") if path.is_file())
            self.names = sorted(path.relative_to(snapshot).as_posix() for path in files)
            self.names_are_whole = False

    @contextmanager
    def _explained(self, name: str) -> Iterator[None]:
        try:
            with _quiet_retries():
                yield
        except Exception as error:
            cause = self._obstacle or _explanation(error)
            raise InputError(f"{name} of {self.repo} is not in the cache, and {cause}") from error


def _request_options(**headers: str) -> dict[str, Any]:
    from huggingface_hub import constants, utils

    return {
        "headers": utils.build_hf_headers() | headers,
        "timeout": constants.HF_HUB_DOWNLOAD_TIMEOUT,
        "max_retries": _RETRIES,
    }


@contextmanager
def _quiet_retries() -> Iterator[None]:
    def is_news(record: logging.LogRecord) -> bool:
        return not _RETRY_NOISE.search(record.getMessage())

    logger = logging.getLogger("huggingface_hub.utils._http")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def _explanation(error: Exception) -> str:
    """The cause and the remedy, to end a sentence with."""
    from huggingface_hub import errors

    # This one blames the connection, whatever happened.
    if isinstance(error, errors.LocalEntryNotFoundError) and isinstance(error.__cause__, Exception):
        error = error.__cause__
    for kind, text in {
        errors.OfflineModeIsEnabled: "HF_HUB_OFFLINE is set; check the name, or unset it",
        errors.GatedRepoError: f"the model is gated; accept its terms on its page, then {_LOGIN}",
        (errors.RepositoryNotFoundError, errors.HFValidationError): (
            f"the Hub has no such model; check the name, or {_LOGIN} if it is private"
        ),
        errors.RevisionNotFoundError: "the Hub has no such revision of it; check the branch or tag",
        errors.DisabledRepoError: "the Hub has disabled this model; choose another",
    }.items():
        if isinstance(error, kind):  # type: ignore[arg-type]
            return text
    if isinstance(error, errors.HfHubHTTPError):
        status = error.response.status_code
        said = " ".join(f"HTTP {status} {error.server_message or ''}".split())[:200]
        if status == 401:
            return f"the Hub rejects your token ({said}); {_LOGIN}, or mend HF_TOKEN"
        if status == 403:
            return f"the Hub denies access ({said}); check your token's permissions, or your proxy"
        if status == 429:
            return f"the Hub's rate limit is reached ({said}); wait, or {_LOGIN} for a higher one"
        return f"the Hub failed ({said}); try again later"
    if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
        return f"the cache cannot be written ({error.strerror}); free some space, or set HF_HOME"
    return f"could not be fetched from the Hub ({cause_of(error)}); check the name and connection"
