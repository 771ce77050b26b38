"""The command line. It imports the numerical libraries only when a command needs them."""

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
    try:
        app()
    except (InputError, UnfinishedError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else UNFINISHED)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
