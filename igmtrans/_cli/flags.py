"""A strict argparse, and the kinds of value that flags take.

Every flag defaults to None, so that one that was given can be told from a default.
"""

import argparse
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NoReturn

import astropy.units as u

from .. import _checks
from .._unit_text import parse_unit

HDU_HELP = "name or number of a FITS extension, or of a table in an HDF5 file"
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")


class UsageError(Exception):
    """The flags do not make sense, alone or together."""


class Once(argparse.Action):
    """Store a value, and refuse a second one that would replace it unnoticed."""

    def __call__(
        self, parser: Any, namespace: Namespace, values: Any, flag: str | None = None
    ) -> None:
        if getattr(namespace, self.dest) is not None:
            raise UsageError(f"{flag} is given twice.")
        setattr(namespace, self.dest, True if self.nargs == 0 else values)


class HelpAll(argparse.Action):
    """Print every flag of a subcommand, and stop."""

    def __call__(self, parser: Any, *rest: Any, **more: Any) -> None:
        print(argparse.ArgumentParser.format_help(parser), end="")
        parser.exit()


class Parser(argparse.ArgumentParser):
    """A parser that raises its errors, and takes each flag once and in full."""

    # The flags that ``--help`` shows, if it leaves the rest to ``--help-all``.
    _common: Sequence[str] = ()

    def __init__(self, **options: Any) -> None:
        # An abbreviation in a script would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)
        self.register("action", None, Once)

    def error(self, message: str) -> NoReturn:
        """Raise rather than print the usage."""
        message = message.removeprefix("argument ").rstrip(".")
        named = message.partition(":")[0].split("/")[-1]
        is_common = not self._common or named in self._common
        flag = "--help" if is_common else "--help-all"
        raise UsageError(f"{message}. See {self.prog} {flag}.")

    def shorten_help(self, common: str, example: str) -> None:
        """Show only the `common` flags and an `example` in ``--help``."""
        self._common = common.split()
        self.epilog = f"For example:\n  {self.prog} {example}"
        self.add_argument("--help-all", action=HelpAll, nargs=0, help="show every flag")

    def format_help(self) -> str:
        """Return the text of ``--help``."""
        if not self._common:
            return super().format_help()
        shown = [self._option_string_actions[x] for x in (*self._common, "--help-all")]
        formatter = self._get_formatter()
        formatter.add_usage(self.usage, [], [])
        formatter.add_text(self.description)
        formatter.start_section("the most used flags")
        formatter.add_arguments(shown)
        formatter.end_section()
        return f"{formatter.format_help()}\n{self.epilog}\n"


def add_command(
    commands: Any, name: str, run: Callable[[Namespace], None], usage: str, about: str
) -> Parser:
    """Add a subcommand, and return its parser."""
    parser = commands.add_parser(
        name,
        help=about,
        description=f"{about[0].upper()}{about[1:]}.",
        usage=f"%(prog)s {usage}",
    )
    parser.set_defaults(run=run)
    return parser


def value(args: Namespace, flag: str) -> Any:
    """Return what was given for a flag, or None even if the subcommand lacks it."""
    return getattr(args, flag.lstrip("-").replace("-", "_"), None)


def given(args: Namespace, flags: Iterable[str]) -> list[str]:
    """Return those of the `flags` that are on the command line."""
    return [flag for flag in flags if value(args, flag) is not None]


def keywords(args: Namespace, flags: dict[str, str]) -> dict[str, Any]:
    """Return the library's arguments, from a mapping of their names to flags."""
    values = {name: value(args, flag) for name, flag in flags.items()}
    return {name: item for name, item in values.items() if item is not None}


def refuse(args: Namespace, flags: Iterable[str], why: str) -> None:
    """Refuse any of the `flags`; `why` continues a sentence that the flag begins."""
    if present := given(args, flags):
        raise UsageError(f"{present[0]} {why}.")


def number(text: str) -> float:
    """Parse a number."""
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None


def whole(least: int) -> Callable[[str], int]:
    """Return a parser of whole numbers, such as 1e6, from `least` up."""

    def parse(text: str) -> int:
        # Unlike a float, a Decimal keeps every digit of a long seed.
        exact = Decimal(text) if abs(number(text)) < 1e100 else None
        if exact is None or exact != int(exact) or exact < least:
            raise ArgumentTypeError(f"{text!r} is not a whole number from {least} up")
        return int(exact)

    return parse


def quantity(unit: str) -> Callable[[str], u.Quantity]:
    """Return a parser of a number with its unit, which it converts to `unit`."""

    def parse(text: str) -> u.Quantity:
        if not (match := _QUANTITY.fullmatch(text)):
            raise ArgumentTypeError(
                f"{text!r} is not a number and a unit, like 5{unit}"
            )
        if not match[2]:
            raise ArgumentTypeError(f"{text} needs a unit, as in {match[1]}{unit}")
        own = parse_unit(match[2])
        if not (isinstance(own, u.UnitBase) and own.is_equivalent(unit)):
            raise ArgumentTypeError(f"{match[2]!r} is not a unit like {unit}")
        # Rounded, or 400nm would fall short of 4000AA.
        return float(f"{own.to(unit, float(match[1])):.14g}") * u.Unit(unit)

    return parse


def one_of(kind: str, choices: dict[str, Any]) -> Callable[[str], Any]:
    """Return a parser of the keys of `choices`, in any letter case, to its values."""

    def parse(text: str) -> Any:
        for name, choice in choices.items():
            if name.lower() == text.lower():
                return choice
        raise ArgumentTypeError(_checks.unknown(kind, text, choices))

    return parse


def name_in(kind: str, names: Iterable[str]) -> Callable[[str], str]:
    """Return a parser of one of the `names`, in any letter case."""
    return one_of(kind, {name: name for name in names})


def path(text: str) -> str:
    """Parse a path; an empty one is usually a shell variable that was never set."""
    if not text.strip():
        raise ArgumentTypeError("the name is empty")
    return text


def hdu(text: str) -> int | str:
    """Parse the number or name of a FITS extension."""
    return int(text) if text.isdecimal() else text
