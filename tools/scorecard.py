"""Print how close presets come to a folder of measurements of the IGM.

    python tools/scorecard.py FOLDER [PRESET ...]
    python tools/scorecard.py FOLDER [PRESET ...] --unfitted

The first form takes the tables that calibrated2027 was fitted to, and the second takes
those that it was not. The scatter and the flux power are measured on sampled
sightlines, so they owe nothing to the formulae of tools/fit_forest.py.
tools/forest_fit/README.rst describes the rows and the tables.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table
from forest_fit.coverage import coverage
from forest_fit.measurements import read_measurements
from forest_fit.predictions import predict
from forest_fit.scoring import Score, score
from forest_fit.tolerances import TOLERANCES

import igmtrans as igm

Models = dict[str, igm.IGMTransmission]


def print_misses(row: Score) -> None:
    """Print each point of a row that is outside the tolerance."""
    for point, ratio in zip(row.points[row.missed], row.ratio[row.missed], strict=True):
        where = f"z = {point['z']:.3g}"
        if "k" in point.colnames:
            where += f", k = {point['k']:.3g}"
        if "low" in point.colnames:
            where += f", log N = {point['low']:g} to {point['high']:g}"
        error = f" ± {point['up'] / point['value']:.2f}" if point["up"] else ""
        print(f"      {point['set']}, {where}: {ratio:.2f}{error}")


def print_scores(models: Models, options: argparse.Namespace) -> None:
    """Print each model's scorecard on the fitted measurements."""
    measurements = read_measurements(options.folder)
    for name, model in models.items():
        print(name)
        for kind, tolerance in TOLERANCES.items():
            row = score(model, kind, measurements, options.n, options.seed)
            if row is None:
                print(f"  {tolerance.title}: not in this model")
                continue
            print(f"  {row.summary()}", flush=True)
            if kind == "paths":
                for survey in row.by_set():
                    print(f"    {survey.points['set'][0]}: {survey.offsets()}")
            if options.misses:
                print_misses(row)


def print_predictions(models: Models, options: argparse.Namespace) -> None:
    """Print each model's offsets from the unfitted tables, and save their bins."""
    rows = []
    for name, model in models.items():
        print(name)
        members = igm.IGMTransmission.ensemble(name) if options.ensemble else ()
        found = []
        for prediction in predict(model, options.folder, options.n, options.seed):
            found.append(prediction)
            print(f"  {prediction.summary()}", flush=True)
            rows += [(prediction.name, name, *row) for row in prediction.binned()]
        if members:
            print("  Within the ensemble's 95% range, with their own errors:")
            inside = dict(coverage(model, members, found, options.folder))
            inside["All"] = np.concatenate([*inside.values()])
            for quantity, each in inside.items():
                print(f"    {quantity}: {each.sum()} of {each.size}")
    if options.save:
        table = Table(rows=rows, names=("quantity", "preset", "x", "offset", "error"))
        formats = {"x": ".3g", "offset": ".3f", "error": ".2f"}
        table.write(options.save, format="ascii.csv", formats=formats, overwrite=True)


def main() -> None:
    """Print the scorecards that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="the folder of CSV tables")
    parser.add_argument("presets", nargs="*", help="by default, all of them")
    parser.add_argument("-n", type=int, default=2000, help="sightlines per redshift")
    parser.add_argument("--seed", type=int, default=1, help="for the sightlines")
    parser.add_argument("--misses", action="store_true", help="list each miss")
    parser.add_argument(
        "--unfitted", action="store_true", help="the tables are the unfitted ones"
    )
    parser.add_argument(
        "--save", type=Path, help="with --unfitted, a CSV file for the binned offsets"
    )
    parser.add_argument(
        "--ensemble",
        action="store_true",
        help="with --unfitted, count the points within a resolved preset's ensemble",
    )
    options = parser.parse_args()
    if options.n < 10:
        parser.error(f"-n must be at least 10, not {options.n}")
    if options.misses if options.unfitted else options.save or options.ensemble:
        parser.error("--save and --ensemble need --unfitted, and --misses excludes it")
    if options.ensemble and not all(x.endswith("_resolved") for x in options.presets):
        parser.error("--ensemble needs a resolved preset: calibrated2027_resolved")
    try:
        names = options.presets or igm.list_presets()
        models = {name: igm.IGMTransmission.preset(name) for name in names}
        (print_predictions if options.unfitted else print_scores)(models, options)
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
