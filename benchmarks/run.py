"""Run the benchmarks, and print each beside its target, or write the manual's table."""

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
import calibration  # noqa: E402
import catalog  # noqa: E402
import cube  # noqa: E402
import curves  # noqa: E402
import escape  # noqa: E402
import fitting  # noqa: E402
import photometry  # noqa: E402
import proximity  # noqa: E402
import warm  # noqa: E402
from measure import duration  # noqa: E402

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
        curves.calibrated_mean,
        curves.against_taoistmc,
        curves.resolved_at_high_redshift,
        curves.resolved_bands,
        broadband.one_redshift,
        broadband.catalogue_of_forests,
        broadband.catalogue_means_and_hosts,
        broadband.catalogue_behind_an_absorber,
        catalog.own_spectra,
        catalog.spectra_on_disk,
        catalog.random_terms,
        warm.catalog_photometer,
        warm.mean_behind_a_wing,
        warm.subclasses,
        warm.kept_tables,
        calibration.against_2026,
        calibration.helium_out_of_reach,
        calibration.ensemble_colours,
        proximity.sightlines_with_a_zone,
        proximity.mean_with_a_zone,
        escape.escape_fractions,
        cube.template_cube,
        cube.cube_growth,
        cube.cube_against_eazy,
        fitting.fitted_product,
        curves.start_up,
    )
}


# The manual's rows: a benchmark, words that pick one of its lines, the job and the
# baseline as a user would name them, and the number of items that the line's times are
# multiplied by.
PLAIN, EAZY = "A plain loop", "eazy's Inoue 2014 curve"
MANUAL = [
    (
        "one_redshift",
        "z = 3, LSST",
        "100,000 sightlines at z = 3, in four bands",
        PLAIN,
        1e5,
    ),
    (
        "catalogue_of_forests",
        "per source",
        "100,000 sources with one spectrum, z = 2 to 6, in five bands",
        PLAIN,
        1e5,
    ),
    (
        "own_spectra",
        "sightlines",
        "100,000 sources with their own spectra and sightlines, in ten bands",
        "A loop over rows, with no IGM",
        1e5,
    ),
    (
        "own_spectra",
        "mean IGM",
        "100,000 sources with their own spectra and the mean IGM, in ten bands",
        "A loop over rows, with no IGM",
        1e5,
    ),
    (
        "catalog_photometer",
        "64 rows",
        "64 such sources, once a ``CatalogPhotometer`` is set up",
        "A loop over rows, with no IGM",
        64,
    ),
    (
        "catalog_photometer",
        "matrix",
        "Its ``matrix`` at a new redshift, times a spectrum",
        "One row of that loop",
        1,
    ),
    (
        "random_terms",
        "patchy",
        "100,000 sightlines with patchy wings and hosts at z = 8, in three bands",
        PLAIN,
        1e5,
    ),
    (
        "calibrated_mean",
        "on the same",
        "A mean curve of 5,000 pixels at a new redshift, after set-up",
        EAZY,
        1,
    ),
    (
        "calibrated_mean",
        "1,000 redshifts",
        "Mean curves of 5,000 pixels at 1,000 redshifts",
        EAZY,
        1,
    ),
    (
        "template_cube",
        "bands, calibrated2027",
        "Fluxes of 1,000 templates at 300 redshifts, in ten bands",
        "A matrix product, given the mean IGM",
        1,
    ),
    (
        "fitted_product",
        "likelihood",
        "``inoue2014``: a likelihood for a prism spectrum, with a wing and a host",
        EAZY,
        1,
    ),
    (
        "against_eazy",
        "200 redshifts",
        "``inoue2014``: mean curves of 5,000 pixels at 200 redshifts",
        EAZY,
        1,
    ),
    (
        "against_taoistmc",
        "resolved",
        "``PowerLawForest``: a resolved sightline of 14,400 pixels at z = 3",
        "TAOIST-MC",
        1,
    ),
    (
        "one_core",
        "1e6",
        "``harrison2011``: a million sightlines at z = 3, in three bands",
        PLAIN,
        1e6,
    ),
]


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
        f"Measured on one core of an {processor} ({platform.system()}),\n"
        f"with {', '.join(packages)}."
    )


def table(rows):
    text = [".. list-table::", "   :header-rows: 1", ""]
    for row in rows:
        text += [f"   {' ' if i else '*'} - {x}".rstrip() for i, x in enumerate(row)]
    return "\n".join([*text, "", hardware(), ""])


def manual_rows(found):
    yield "Job", "Time", "Baseline", "Its time"
    for name, words, job, baseline, count in MANUAL:
        (line,) = (line for line in found[name] if words in line.job)
        # With a no-break space, a number and its unit stay on one line.
        times = (duration(count * seconds) for seconds in line.seconds)
        ours, theirs = (time.replace(" ", "\N{NO-BREAK SPACE}") for time in times)
        yield job, ours, baseline, theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--write", type=Path, help="save the manual's table here")
    arguments = parser.parse_args()
    for name in set(arguments.names) - BENCHMARKS.keys():
        parser.error(f"there is no benchmark {name}")
    names = arguments.names + [row[0] for row in MANUAL if arguments.write]
    found = {}
    stdout, sys.stdout = sys.stdout, sys.stderr  # eazy prints when it is imported
    for name in dict.fromkeys(names or BENCHMARKS):
        try:
            found[name] = list(BENCHMARKS[name]())
        except ModuleNotFoundError as error:
            print(f"{name} was not run: {error.name} is in the extra 'benchmark'.")
            if arguments.write:
                raise
        for line in found.get(name, ()):
            target = f" [target {line.target}{'' if line.met else ': MISSED'}]"
            text = f"{line.job}\n    against {line.against or '-'}: {line.result}"
            print(text + (target if line.target else ""), file=stdout, flush=True)
    print(hardware(), file=stdout)
    if arguments.write:
        arguments.write.write_text(table(manual_rows(found)), encoding="utf-8")


if __name__ == "__main__":
    main()
