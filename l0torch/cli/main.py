"""Runs the ``l0torch`` command."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from l0torch.cli.arguments import build_parser
from l0torch.cli.messages import USER_ERRORS, complain, explain

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line. The exit code is 1 if anything failed, and 2 for wrong flags."""
    arguments = build_parser().parse_args(argv)
    module = arguments.task if arguments.task in ("train", "demo") else "restore"
    try:
        command = import_module(f"l0torch.cli.{module}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(message, "warning")
            return int(command.execute(arguments))
    except USER_ERRORS as error:
        complain(explain(error))
        return 1
    except KeyboardInterrupt:
        complain("interrupted; finished files are whole")
        return _INTERRUPTED


def run() -> NoReturn:
    """Run the command and exit, with process-wide settings that speed up its start and end."""
    gc.set_threshold(500_000)
    # Threads that spin for long between operations take the cores from every other process.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    code = main()
    if "train" in sys.argv[1:2]:
        sys.exit(code)
    # PyTorch's teardown takes longer than restoring a photograph, and every file is closed.
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
