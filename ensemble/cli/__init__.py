"""The command line. It imports the numerical libraries only when a command needs them."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any

from ensemble.errors import InputError, UnfinishedError

BAD_INPUT, UNFINISHED = 2, 3


def main() -> None:
    from ensemble.cli.app import app

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # ξ and Å, on a terminal that lacks them
    warnings.showwarning = _show_warning
    # Searching the libraries' objects for garbage would take a fifth of a short command.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
    try:
        app()
    except (InputError, UnfinishedError) as error:
        _stop(str(error), BAD_INPUT if isinstance(error, InputError) else UNFINISHED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError:
        _stop("The memory ran out. What was stored is kept. Use a smaller input, or more memory.")
    except OSError as error:
        where = f" ({error.filename})" if error.filename else ""
        _stop(
            f"{error.strerror or error}{where}. What was stored is kept. Check the free space, "
            "your quota and $TMPDIR, and run the same command again."
        )


def _stop(message: str, status: int = UNFINISHED) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
