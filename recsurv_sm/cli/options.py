"""Parsing, and the options that several commands share.

An option has its Python name, with hyphens. One that is left out is None and is not passed on, so
its default is Python's.
"""

from __future__ import annotations

import argparse
import difflib
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from recsurv_sm.cli import terminal

SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
ON_OR_OFF: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "action": "append"}
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
SEED_NOTE = "To repeat this run, give --seed {}."


# Only a slip of the fingers is this like a known option, once the dashes are left out.
_LIKENESS = 0.75
_PLACES = ("sheet", "header", "skip-rows")
# What other programs call our options. The first that a command has is offered.
_OUR_NAMES = {
    "ci": ("alpha", "level"),
    "cluster": ("groups",),
    "conf-level": ("level", "alpha"),
    "alpha": ("level",),
    "level": ("alpha",),
    "cores": ("n-jobs",),
    "jobs": ("n-jobs",),
    "threads": ("n-jobs",),
    "dec": ("decimal",),
    "delimiter": ("sep",),
    "imputations": ("m",),
    "init": ("start-params",),
    "na": ("missing-words",),
    "na-strings": ("missing-words",),
    "na-values": ("missing-words",),
    "out": ("output",),
    "random-state": ("seed",),
    "robust": ("cov-type",),
    "sheet-name": ("sheet",),
}


class UsageError(Exception):
    """The command cannot be run as it was typed."""


class CommandParser(argparse.ArgumentParser):
    """A parser whose errors are one message, with the nearest option for one that is unknown."""

    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=formatter, allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        ending = "" if message.endswith((".", "?")) else "."
        raise UsageError(f"{message}{ending} See {self.prog} --help.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> tuple[Any, list[str]]:
        parsed, unknown = super().parse_known_args(args, namespace)
        for word in unknown:
            if word.startswith("-") and word != "-":
                name = word.partition("=")[0]
                self.error(f"There is no option {name}.{self._hint(name)}")
        if unknown:
            self.error(
                f"Unexpected {unknown[0]!r}. Put quotes around a value that has spaces, and repeat "
                "an option to give it several names."
            )
        return parsed, unknown

    def _hint(self, typed: str) -> str:
        name = re.sub("[_.]", "-", typed.lstrip("-").casefold())
        known = [option[2:] for option in self._option_string_actions if option.startswith("--")]
        ours = [other for other in (name, *_OUR_NAMES.get(name, ())) if other in known]
        # --sheet, in a command with several files; or an option cut short.
        per_file = [other for other in known if other.endswith(f"-{name}") and name in _PLACES]
        longer = [other for other in known if other.startswith(name) and len(name) > 3]
        near = difflib.get_close_matches(name, known, n=1, cutoff=_LIKENESS)
        # The opposite of what was asked for is no help, however alike they are.
        near = [other for other in near if name != f"no-{other}" and other != f"no-{name}"]
        if found := ours[:1] or per_file or longer or near:
            return f" Did you mean {' or '.join(repr(f'--{other}') for other in found[:3])}?"
        return " That is not supported."

    def print_help(self, file: Any = None) -> None:
        terminal.show(self.format_help())


def number(text: str) -> float:
    """A finite number, as an integer if it is whole."""
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(text)
    return int(value) if value.is_integer() else value


def up_to(most: int) -> Callable[[str], int]:
    """A reader of repetitions, for which a slip of the finger would otherwise take days."""

    def count(text: str) -> int:
        if int(text) > most:
            raise argparse.ArgumentTypeError(f"the limit is {most:,}")
        return int(text)

    return count


def probability(text: str) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, not {text}")
    return float(text)


def output(path: str) -> str | None:
    """A file's name, or None for ``-``, which is standard output."""
    return None if path == "-" else path


def flag(name: str) -> str:
    """The option for a Python name."""
    return "--" + name.replace("_", "-")


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of the options that were typed, as keyword arguments."""
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def refuse(args: argparse.Namespace, names: Sequence[str], reason: str) -> None:
    """Stop at options that would be ignored; ``reason`` follows "has no effect"."""
    typed = given(args, names)
    if flags := [flag(f"no_{name}" if typed[name] is False else name) for name in typed]:
        verb = "has" if len(flags) == 1 else "have"
        raise UsageError(f"{', '.join(flags)} {verb} no effect {reason}")


def add_running(group: Any) -> None:
    """The options of work that is random and can be shared out."""
    group.add_argument("--seed", type=int, metavar="N", help="makes the answer repeatable")
    group.add_argument(
        "--n-jobs",
        type=int,
        metavar="N",
        help="workers, or -1 for all cores (default: all, for a large job)",
    )
    group.add_argument(
        "--progress", **ON_OR_OFF, help="show a progress bar (default: in a terminal, after 2 s)"
    )


def choose_seed(args: argparse.Namespace) -> list[str]:
    """Draw a seed if none was given, and return the note that lets the user repeat the run."""
    if args.seed is not None:
        return []
    args.seed = int.from_bytes(os.urandom(3), "big")
    return [SEED_NOTE.format(args.seed)]
