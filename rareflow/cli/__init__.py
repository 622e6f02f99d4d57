"""The command line."""

from __future__ import annotations

import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence

from rareflow.cli import commands
from rareflow.cli.arguments import parser
from rareflow.errors import ModelError, RareflowError
from rareflow.streams import silence, steady_streams

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Exit codes: 0 done, 1 the run failed, 2 a bad model or call, 3 a poor result, 4 a target not met."""
    if threading.current_thread() is threading.main_thread():
        # A batch system ends a job with SIGTERM: stop as on Ctrl-C, with a partial result and no solver left.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        # So does a dropped connection, unless nohup has said to ignore it.
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
            signal.signal(signal.SIGHUP, signal.default_int_handler)
    with steady_streams():
        return _perform(parser().parse_args(argv))


def _perform(arguments: Namespace) -> int:
    try:
        code: int = getattr(commands, arguments.command)(arguments)
        sys.stdout.flush()
        return code
    except RareflowError as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, ModelError) else 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except MemoryError:
        print(
            "error[memory]: the machine ran out of memory\n  use fewer steps, modes or particles",
            file=sys.stderr,
        )
        return 1
    except OSError as error:
        silence(sys.stdout)
        if isinstance(error, BrokenPipeError):
            return 0
        print(f"error[system]: {error}", file=sys.stderr)
        return 1
