"""Choices that both a function and the command offer. The command lists them without NumPy."""

from typing import Literal, get_args

ImputerName = Literal["cmp", "history", "joint", "mirecsurv"]
IMPUTER_NAMES: tuple[str, ...] = get_args(ImputerName)
