"""The entry point: it runs a command, and turns what goes wrong into one line and a status."""

import errno
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from jlcm.cli import commands
from jlcm.cli.parser import parse
from jlcm.cli.terminal import prepare_terminal
from jlcm.errors import DoesNotFitError, InputError

_INTERRUPTED = 130
_REMEDIES = {
    errno.ENOSPC: "free some space and run the same command again",
    errno.EDQUOT: "free some space and run the same command again",
    errno.EFBIG: "choose a disk with space for larger files",
    errno.EACCES: "check its permissions, or choose another path",
    errno.EROFS: "choose another path",
}


def main(arguments: Sequence[str] | None = None) -> int:
    _shorten_spinning()
    with prepare_terminal():
        try:
            options = parse(arguments)
            if options.command == "compress":
                _use_huge_pages()
            return getattr(commands, f"{options.command}_command")(options)
        except DoesNotFitError as error:
            return _fail(str(error), 1)
        except InputError as error:
            return _fail(str(error), 2)
        except BrokenPipeError:
            # The reader has left, as `head` does. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            remedy = _REMEDIES.get(error.errno or 0, "check the path and try again")
            return _fail(f"{where}{error.strerror or error}; {remedy}", 2)
        except KeyboardInterrupt:
            return _fail("interrupted; run the same command again to finish", _INTERRUPTED)


def _shorten_spinning() -> None:
    """While torch's threads spin for one that a busy machine keeps waiting, work nearly stops."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # Read as torch is imported.


def _use_huge_pages() -> None:
    """Fitting makes large tensors all the time, and small pages would each cost a fault."""
    if Path("/sys/kernel/mm/transparent_hugepage").exists():  # Otherwise torch would warn.
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Read as torch first allocates.


def _fail(message: str, status: int) -> int:
    print("jlcm:", " ".join(message.splitlines()), file=sys.stderr)
    return status
