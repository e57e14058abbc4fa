"""``igmtrans filters`` and ``igmtrans presets``: what there is to choose from."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._transmission.presets import list_presets
from . import curve_flags, flags
from .report import aligned


def register(commands: Any) -> None:
    """Add the two subcommands."""
    about = "list the bands that have names"
    parser = flags.add_command(commands, "filters", _filters, "[options]", about)
    curve_flags.add_folder_flag(parser.add_argument)
    about = "list the models of the IGM, with their ranges and references"
    flags.add_command(commands, "presets", _presets, "[-h]", about)


def _filters(args: Namespace) -> None:
    from .._filter_list import filter_table

    with curve_flags.data_folder(args):
        table = filter_table()
    rows = [["name", "pivot", "min", "max", "includes", "description"]]
    for entry in table:
        text, lengths = entry["description"], ["-"] * 3
        if entry["pivot"] is np.ma.masked:
            text += f" ({entry['source']})"
        else:
            lengths = [f"{entry[key]:.0f}" for key in ("pivot", "min", "max")]
        rows.append([entry["name"], *lengths, entry["includes"], text])
    print(aligned(rows, left=(0, 4, 5)))
    print(
        "\nWavelengths are in Angstrom; min and max bound the response above 1% of its"
        "\npeak. 'includes' is what a curve holds besides the filter itself. For any of"
        "\nthe Java program's 30 filters, original:NAME is its curve."
    )


def _presets(args: Namespace) -> None:
    for name, preset in list_presets().items():
        low, high = preset.calibrated_range
        print(f"{name}\n  {preset.description}")
        print(f"  Calibrated for sources at z = {low:g} to {high:g}")
        print(*(f"  {paper}" for paper in preset.references), sep="\n", end="\n\n")
