"""The shell examples in the manual's pages on the command."""

import re
from pathlib import Path
from textwrap import dedent

import pytest

from igmtrans._cli.app import build_parser

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGES = ["command.rst", "catalogues.rst", "java.rst"]


def examples(page):
    """Yield each command of a page, and the output shown for it."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for block in re.findall(r"code-block:: console\n((?:\n|   .*\n)+)", text):
        for example in re.split(r"^\$ ", dedent(block), flags=re.MULTILINE)[1:]:
            command, _, shown = example.partition("\n")
            yield command, shown.strip("\n")


@pytest.mark.parametrize("page", PAGES)
def test_examples(page, run, refused, request):
    if page == "java.rst":
        request.getfixturevalue("original")
    found = list(examples(page))
    assert len(found) >= 2
    for command, shown in found:
        program, _, words = command.partition(" ")
        if program == "cat":
            Path(words).write_text(shown + "\n")
            continue
        assert program == "igmtrans"
        call = refused if shown.startswith("igmtrans: error") else run
        printed = call(words).strip("\n")
        assert printed == shown if shown else printed


@pytest.mark.parametrize("page", PAGES)
def test_every_flag_named_exists(page):
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    known = {flag for command in commands for flag in command._option_string_actions}
    text = (DOCS / page).read_text(encoding="utf-8")
    named = set(re.findall(r"(?<![-\w])--[a-z][-a-z0-9]*", text))
    assert named
    # One that ends in a hyphen stands for a family.
    families = {flag for flag in named if flag.endswith("-")}
    assert named - families <= known
    assert all(any(flag.startswith(f) for flag in known) for f in families)


@pytest.mark.parametrize("command", ["colors", "transmission"])
def test_help_is_short_and_help_all_is_whole(command, run):
    parser = build_parser()._subparsers._group_actions[0].choices[command]
    short, whole = (run(f"{command} {flag}") for flag in ("--help", "--help-all"))
    listed = re.compile(r"^  (?:-\w(?: \w+)?, )?(--[-\w]+)", re.MULTILINE)
    known = {flag for flag in parser._option_string_actions if flag.startswith("--")}
    assert set(listed.findall(whole)) == known
    assert len(listed.findall(short)) <= 13
    assert "--help-all" in listed.findall(short)
    assert run(short.partition("For example:\n  igmtrans")[2])
