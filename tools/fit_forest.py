"""Fit the parameters of ``igmtrans.Calibrated2027`` to a folder of measurements.

Paste the parameters that it prints into igmtrans/_forest/calibrated.py. To test what
the model predicts, leave out some redshifts or a data set: those points are then
reported apart. tools/forest_fit/README.rst describes the method and the tables.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table
from forest_fit.measurements import Measurements, read_measurements
from forest_fit.misfit import fitted_points, predict
from forest_fit.scoring import Score
from forest_fit.search import Values, fit, forest_with, members
from forest_fit.theory import Theory
from forest_fit.tolerances import scored

from igmtrans._forest.calibrated import VELOCITY_RANGES

# The size of the ensemble, its seed, and the start of its module.
MEMBERS, SEED = 32, 2027
HEADING = '''\
"""The ensemble of `Calibrated2027`, as ``tools/fit_forest.py --ensemble`` wrote it."""
# ruff: noqa: E501

# A row for each member, under the parameters' names. Velocities are in km/s.
'''


def left_out(
    kind: str, table: Table, spans: list[list[float]], sets: list[str]
) -> np.ndarray:
    """Tell which points lie in some spans of redshift, or in some sets or kinds."""
    out = np.isin(table["set"], sets) | (kind in sets)
    for low, high in spans:
        out |= np.array((table["z"] >= low) & (table["z"] <= high))
    return out


def report(theory: Theory, points: Measurements, rows: dict[str, np.ndarray]) -> None:
    """Print the scorecard of the theory, for some `rows` of each kind of point."""
    for kind, whole in points.items():
        # Judged apart, or a point left out could pass on the strength of a fitted one.
        table = whole[rows[kind] & scored(kind, whole)]
        if not len(table):
            continue
        *thin, model = predict(theory, kind, table)
        print(f"  {Score(kind, table, model).summary()}")
        for model in thin:
            print(f"    Without thick absorbers, {Score(kind, table, model).summary()}")


def write_ensemble(path: Path, found: list[Values]) -> None:
    """Write the members as a module like igmtrans/_forest/calibrated_members.py."""
    rows = [found[0], *([f"{x:.4g}" for x in each.values()] for each in found)]
    table = "\n".join(map(" ".join, rows))
    path.write_text(f'{HEADING}TABLE = """\n{table}\n"""\n', encoding="utf-8")


def main() -> None:
    """Run the fit that the command line asks for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of CSV tables")
    parser.add_argument(
        "--without-z",
        nargs=2,
        type=float,
        action="append",
        default=[],
        metavar=("LOW", "HIGH"),
        help="leave out every point in this span of redshift; may be repeated",
    )
    parser.add_argument(
        "--without-set",
        action="append",
        default=[],
        metavar="NAME",
        help="leave out a data set, or a kind of measurement; may be repeated",
    )
    parser.add_argument(
        "--ensemble",
        type=Path,
        metavar="MODULE",
        help="also fit and score an ensemble, and write it to this Python file",
    )
    options = parser.parse_args()
    try:
        points = fitted_points(read_measurements(options.folder))
    except (ValueError, FileNotFoundError) as error:
        parser.error(str(error))
    names = sorted({str(name) for table in points.values() for name in table["set"]})
    names += [kind for kind in points if kind not in names]
    if unknown := set(options.without_set) - set(names):
        parser.error(f"no data set is named {unknown.pop()}; choose from {names}")
    out = {
        kind: left_out(kind, table, options.without_z, options.without_set)
        for kind, table in points.items()
    }
    kept = {kind: ~rows for kind, rows in out.items()}
    used = {kind: points[kind][rows] for kind, rows in kept.items() if rows.any()}
    if not used:
        parser.error("every point is left out")

    best = fit(used)
    values, errors, _ = best
    for name, value in values.items():
        if name in VELOCITY_RANGES:
            line = f'{name}: u.Quantity = "{value:.4g} km/s"'
        else:
            line = f"{name}: float = {float(f'{value:.4g}')}"
        print(f"    {line}  # ± {float(f'{errors[name]:.2g}'):g}")
    theory = Theory(forest_with(values))
    print("Fitted:")
    report(theory, points, kept)
    if any(rows.any() for rows in out.values()):
        print("Left out, and so predicted:")
        report(theory, points, out)
    if options.ensemble:
        found = []
        for member in members(best, used, MEMBERS, SEED):
            found.append(member)
            print(f"Member {len(found)}:", flush=True)
            report(Theory(forest_with(member)), points, kept)
        write_ensemble(options.ensemble, found)


if __name__ == "__main__":
    main()
