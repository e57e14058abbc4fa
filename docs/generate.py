"""The manual's tables of filters, models and limits."""

import re

import igmtrans as igm
from igmtrans._inputs.filters import filter_table


def list_table(heading, rows):
    lines = [".. list-table::", "   :header-rows: 1", "   :class: compact", ""]
    for row in [heading, *rows]:
        lines += [f"   {' ' if i else '*'} - {cell}" for i, cell in enumerate(row)]
    return "\n".join(lines) + "\n"


def filters():
    rows = []
    for row in filter_table():
        span = "" if row.table.mask["min"][row.index] else "{min:.0f}–{max:.0f}"
        source = row["source"].split(" in ")[-1]
        about = (row["description"], row["includes"], span.format(**row), source)
        rows.append((f"``{row['name']}``", *about))
    return list_table(("Name", "Filter", "Also includes", "Range (Å)", "From"), rows)


def authors_and_year(reference):
    return re.sub(r"(?<= \d{4}), .*", "", reference)


def presets():
    rows = [
        (
            f"``{name}``",
            preset.description,
            "{:g}–{:g}".format(*preset.calibrated_range),
            "; ".join(map(authors_and_year, preset.references)),
        )
        for name, preset in igm.list_presets().items()
    ]
    return list_table(("Name", "What it is", "Made for z", "References"), rows)


def settings():
    rows = [
        (f"``{name}``", f"{item.defaultvalue:,}", item.description)
        for name, item in igm.conf.items()
        if name.startswith("max_")
    ]
    return list_table(("Setting", "Default", "Meaning"), rows)


def write_tables(folder):
    folder.mkdir(exist_ok=True)
    for table in (filters, presets, settings):
        (folder / f"{table.__name__}.rst").write_text(table(), encoding="utf-8")
