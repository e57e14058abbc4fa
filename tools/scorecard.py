"""Print how close presets come to a folder of measurements of the IGM.

The scatter and the flux power are measured on sampled sightlines, as an observer would,
so they owe nothing to the formulae of tools/fit_forest.py. docs/calibration.rst
describes the rows and the tables.
"""

import argparse
from pathlib import Path

from forest_fit.measurements import read_measurements
from forest_fit.scoring import Score, score
from forest_fit.targets import TARGETS

import igmtrans as igm


def print_misses(row: Score) -> None:
    """Print each point of a row that is off target."""
    for point, ratio in zip(row.points[row.missed], row.ratio[row.missed], strict=True):
        where = f"z = {point['z']:.3g}"
        if "k" in point.colnames:
            where += f", k = {point['k']:.3g}"
        if "low" in point.colnames:
            where += f", log N = {point['low']:g} to {point['high']:g}"
        error = f" ± {point['up'] / point['value']:.2f}" if point["up"] else ""
        print(f"      {point['set']}, {where}: {ratio:.2f}{error}")


def main() -> None:
    """Print the scorecards that the command line asks for."""
    presets = list(igm.list_presets())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of CSV tables")
    parser.add_argument("presets", nargs="*", help="by default, all of them")
    parser.add_argument("-n", type=int, default=2000, help="sightlines per redshift")
    parser.add_argument("--seed", type=int, default=1, help="for the sightlines")
    parser.add_argument("--misses", action="store_true", help="list each miss")
    options = parser.parse_args()
    if options.n < 10:
        parser.error(f"-n must be at least 10, not {options.n}")
    try:
        measurements = read_measurements(options.folder)
        models = {x: igm.IGMTransmission.preset(x) for x in options.presets or presets}
    except ValueError as error:
        parser.error(str(error))
    for name, model in models.items():
        print(name)
        for kind, target in TARGETS.items():
            row = score(model, kind, measurements, options.n, options.seed)
            if row is None:
                print(f"  {target.title}: not in this model")
                continue
            print(f"  {row.summary()}", flush=True)
            if options.misses:
                print_misses(row)


if __name__ == "__main__":
    main()
