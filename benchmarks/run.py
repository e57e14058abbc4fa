"""Run the benchmarks, and print the table that the manual shows."""

import argparse
import os
import platform
import re
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

# Before numpy loads, so that "one core" is true of both sides.
for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
    os.environ[f"{library}_NUM_THREADS"] = "1"

import broadband  # noqa: E402
import cube  # noqa: E402
import curves  # noqa: E402
import escape  # noqa: E402
import fitting  # noqa: E402
import photometry  # noqa: E402
from measure import Line  # noqa: E402

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        photometry.one_core,
        photometry.two_workers,
        photometry.streaming,
        photometry.catalogue,
        photometry.catalogue_accuracy,
        curves.many_curves,
        curves.against_eazy,
        curves.against_taoistmc,
        curves.resolved_at_high_redshift,
        curves.resolved_bands,
        broadband.one_redshift,
        broadband.catalogue_of_forests,
        escape.escape_fractions,
        cube.template_cube,
        cube.cube_growth,
        cube.cube_against_eazy,
        fitting.fitted_product,
        curves.start_up,
    )
}


def hardware():
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = re.findall(r"model name\s*: (.*)", info.read_text())
        processor = names[0] if names else processor
    packages = [f"Python {platform.python_version()}"]
    for name in ("numpy", "scipy", "astropy", "synphot", "eazy", "taoistmc"):
        try:
            packages.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return (
        f"Measured on {os.cpu_count()} cores of an {processor} ({platform.system()}),\n"
        f"with {', '.join(packages)}.\n"
        "Times in brackets are ours, then the other's: the best of several turns each."
    )


def table(lines):
    rows = [("Job", "Against", "Result", "Target")]
    for line in lines:
        missed = line.met is not None and not line.met
        rows.append((*line[:3], line.target + (": **missed**" if missed else "")))
    text = [".. list-table::", "   :header-rows: 1", ""]
    for row in rows:
        text += [f"   {' ' if i else '*'} - {x}".rstrip() for i, x in enumerate(row)]
    return "\n".join([*text, "", hardware(), ""])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--write", type=Path, help="also save the table in this file")
    arguments = parser.parse_args()
    for name in set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {name}")
    lines = []
    stdout, sys.stdout = sys.stdout, sys.stderr  # eazy prints when it is imported
    for name in arguments.names or BENCHMARKS:
        print(f"{name} ...")
        try:
            lines += BENCHMARKS[name]()
        except ModuleNotFoundError as error:
            hint = f"not run: {error.name} is in the extra ``benchmark``"
            lines.append(Line(name, "", hint, "", None))
    print(text := table(lines), file=stdout)
    if arguments.write:
        arguments.write.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
