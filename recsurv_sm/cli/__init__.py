"""The ``recsurv-sm`` command.

So that ``--help`` is quick, these modules import NumPy, pandas and statsmodels only in functions.
"""

from __future__ import annotations

import atexit
import gc
import threading
from collections.abc import Sequence

from recsurv_sm import __version__
from recsurv_sm.base.errors import DataError, FormulaError, MissingExtraError
from recsurv_sm.cli import demo, episodes, fit, means, prevalence, study, terminal
from recsurv_sm.cli.options import CommandParser, UsageError

__all__ = ["main"]

_COMMANDS = (demo, fit, means, episodes, prevalence, study)
_SECONDS_WITHOUT_COLLECTION = 3.0
_EXAMPLES = """\
examples:
  recsurv-sm demo
  recsurv-sm fit cohort.csv "Surv(start, stop, status) ~ x" --id id --old-ind prior_time
  recsurv-sm fit --help

Results go to standard output; progress and warnings go to standard error.
The exit status is 0 on success, 2 for a mistake in the command or its files, and 130 on Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after ``recsurv-sm``; by default, those of this process.

    Returns
    -------
    int
        The exit status.
    """
    if argv is not None:
        return _run(argv)
    # The process is ours. Searching its libraries for garbage, as they load and again at the exit,
    # would take longer than a small fit.
    gc.disable()
    timer = threading.Timer(_SECONDS_WITHOUT_COLLECTION, gc.enable)
    timer.daemon = True
    timer.start()
    try:
        return _run(None)
    finally:
        timer.cancel()
        gc.enable()
        atexit.register(gc.freeze)


def _run(argv: Sequence[str] | None) -> int:
    names: list[str] = []
    try:
        args = _parser().parse_args(argv)
        names = list(vars(args))
        with terminal.interruptible(), terminal.plain_warnings(names):
            args.run(args)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        terminal.say("Interrupted.")
        return 130
    except (UsageError, DataError, FormulaError, MissingExtraError, OSError, MemoryError) as error:
        terminal.say(f"error: {terminal.with_flags(_explain(error), names)}")
        return 2
    return 0


def _parser() -> CommandParser:
    parser = CommandParser(
        prog="recsurv-sm",
        description="Recurrent events with unknown earlier episodes, and registry prevalence.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"recsurv-sm {__version__}")
    parser.set_defaults(run=lambda args: parser.print_help())
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for module in _COMMANDS:
        about = module.DESCRIPTION
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=about.partition("\n")[0],
            description=about,
            usage=f"%(prog)s {module.USAGE}",
            epilog=module.EXAMPLES,
        )
        module.add_options(command)
        command.set_defaults(run=module.run)
    return parser


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory for this job. Use fewer rows, terms or repetitions."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)
