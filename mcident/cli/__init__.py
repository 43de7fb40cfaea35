"""The `mcident` command. Commands import what they need as they run, so help is instant."""

import atexit
import errno
import gc
import os
import signal
import sys
import threading
from typing import Annotated

import typer

from mcident._version import __version__
from mcident.cli import terminal
from mcident.cli.closed_pipe import outlive_the_reader
from mcident.cli.commands.batch import batch
from mcident.cli.commands.design import design
from mcident.cli.commands.detect import detect
from mcident.cli.commands.diagnose import diagnose
from mcident.cli.commands.error_rates import error_rates
from mcident.cli.commands.fit import fit
from mcident.cli.commands.init import init
from mcident.cli.commands.inspect import inspect
from mcident.cli.commands.simulate import simulate
from mcident.cli.commands.tracer_test import tracer_test
from mcident.cli.commands.track import track
from mcident.cli.options import with_plot_width
from mcident.cli.plain_text import plain_output
from mcident.errors import ComputationError, InputError
from mcident.io.files import unwritable

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    init, simulate, inspect, fit, diagnose, tracer_test, track, detect, batch, design, error_rates,
):  # fmt: skip
    app.command()(with_plot_width(command))


def _version(wanted: bool) -> None:
    if wanted:
        print(f"mcident {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """D, v0 and the release position from a signal in a laminar tube flow."""


def main() -> None:
    """Run the command, and exit with 0 on a result, 2 on bad input, or 1 on a failure."""
    outlive_the_reader()
    _run()


@plain_output()
def _run() -> None:
    # A request to terminate is handled like Ctrl-C, which leaves no file half written.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:
            signal.signal(signal.SIGHUP, signal.default_int_handler)
    # The collector would spend a third of a short command on the objects that imports leave.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="mcident")
    except (InputError, ComputationError) as error:
        terminal.tell(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            terminal.tell(f"error: {unwritable(error.filename or 'the output', error)}")
            sys.exit(2)
        if os.environ.get("MCIDENT_TRACEBACK"):
            raise
        if isinstance(error, MemoryError):
            terminal.tell("error: out of memory; use less data, or allow mcident more memory")
            sys.exit(1)
        terminal.tell(
            f"error: unexpected {type(error).__name__}: {error}. Set MCIDENT_TRACEBACK=1 to "
            "see where"
        )
        sys.exit(1)
