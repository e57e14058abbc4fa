"""``igmtrans colors``: photometry through the IGM."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._readers.table import counted
from .._sightlines.containers import Sightlines
from . import curve_flags, flags, model_flags, outputs, report
from . import scene as scenes
from .flags import UsageError
from .messages import blame, printable
from .scene import Grid, Scene

if TYPE_CHECKING:
    from astropy.table import Table

    from .._photometry.photometer import Photometer
    from .._photometry.result import Photometry

_DEFAULT_N, _DEFAULT_N_RESOLVED = 10_000, 200
_CATALOG_COLUMNS = "catalog_columns.fits"  # in the folder of --stream
_MARGIN = 5  # Å of the Java program's mean curve beyond the bands


def register(commands: Any) -> None:
    """Add the subcommand."""
    parser = flags.add_command(
        commands,
        "colors",
        run,
        "(--z Z [Z ...] | --catalog FILE | --replay FILE) [options]",
        "colours, magnitudes and k-corrections, with their scatter",
    )
    n_help = (
        f"number of sightlines (default: {_DEFAULT_N}; resolved forests: "
        f"{_DEFAULT_N_RESOLVED})"
    )
    scenes.add_flags(parser, n_help, catalogs=True).add_argument(
        "--workers",
        type=flags.whole(-1),
        metavar="N",
        help="threads, or -1 for every core; the numbers do not depend on it",
    )
    add = outputs.add_flags(parser, "each sightline's magnitudes").add_argument
    folder: dict[str, Any] = {"type": flags.path, "metavar": "FOLDER"}
    add("--stream", help="save in chunks; repeat the command to resume", **folder)
    add(
        "--chunk-size",
        type=flags.whole(1),
        metavar="N",
        help="sightlines in each file of --stream (default: 1e6)",
    )
    add = parser.add_argument_group("the Java program's files").add_argument
    add("--java-folder", help="write colours.dat and the other five here", **folder)
    add("--java-average", nargs=0, help="put one row of means in colours.dat")
    scenes.add_grid_flags(add, "just below the bands", "just above them")
    model_flags.add_flags(parser)
    curve_flags.add_flags(parser)
    parser.shorten_help(
        "--z --catalog --model --n --seed --spectrum --age --bands --color --system "
        "--output --plot",
        "--z 3 --model calibrated2027 --bands lsst_u lsst_g lsst_r",
    )


def run(args: Namespace) -> None:
    """Do what the flags ask."""
    pairs = curve_flags.bands_and_colors(args)[1]
    scene = scenes.build(args)
    _check(args, scene, len(pairs))
    outputs.check(args)

    from .._photometry.photometer import Photometer

    cosmology = args.cosmology or "Planck18"
    curves = curve_flags.photometer_arguments(args)
    if scene.model.proximity is not None and str(args.spectrum).lower() == "quasar":
        curves["spectrum"] = _quasar_at(scene.model.proximity.m1450, curves["spectrum"])
    # Of the spectra, only Vega's is integrated this early.
    with blame(names=curve_flags.reader_flags("vega") if args.vega else None):
        photometer = Photometer(**curves, model=scene.model, cosmology=cosmology)
    options = {"workers": args.workers, "progress": scenes.progress(args)}
    n = _DEFAULT_N_RESOLVED if scene.model._gas.is_resolved else _DEFAULT_N
    if args.stream:
        _stream(args, scene, photometer, n, options)
        return

    wavelengths = _java_grid(args, photometer) if args.java_folder else None
    sightlines = None
    if args.replay or args.java_folder or args.save_sightlines:
        sightlines = scene.sightlines(n)
        result = photometer.observe(sightlines, **options)
    else:
        result = photometer.simulate(*scene.request(n), **options)
    if args.output:
        _save(args, scene, result)
    outputs.save(args, "--save-sightlines", sightlines)
    if wavelengths is not None and sightlines is not None:
        _write_java(args, scene, result, sightlines, wavelengths)
    if args.plot:
        report.save_colors_figure(args, scene, photometer, result, pairs)
    print(report.heading(args, scene, result, len(result)), end="\n\n")
    print(report.summary(scene, result, pairs))


def _quasar_at(m1450: float, spectrum: Any) -> Any:
    """Return the built-in quasar's `spectrum` at the absolute magnitude of its zone."""
    from .._inputs.quasar import _QUASAR_MAGNITUDE

    scaled = spectrum * 10 ** (0.4 * (_QUASAR_MAGNITUDE.value - m1450))
    record = spectrum.meta["igmtrans"]
    scaled.meta["igmtrans"] = record | {"name": f"{record['name']}, M1450={m1450:g}"}
    return scaled


def _check(args: Namespace, scene: Scene, n_colors: int) -> None:
    """Refuse flags that do not go together."""
    if args.workers == 0:
        raise UsageError("--workers must be 1 or more, or -1 for every core.")
    if not scene.has_spread and not scene.is_listed:
        why = "has no effect, since there is one source and nothing is drawn"
        flags.refuse(args, ["--workers", "--stream", *scenes.PROGRESS_FLAGS], why)
    if scene.model.absorbers is None and not scene.model._gas.random_terms:
        why = "needs a model with absorbers, a patchy wing or random hosts"
        flags.refuse(args, ["--save-sightlines"], why)
    if np.ma.is_masked(scene.z):
        why = "needs a redshift in every row. Remove the rows that --skip-bad skips"
        flags.refuse(args, ["--save-sightlines"], why)

    if args.plot and not any(report.color_panels(scene, n_colors)):
        raise UsageError(
            "--plot needs a colour to show here. Give two or more --bands."
        )

    if args.stream:
        whole = ["--output", "--save-sightlines", "--java-folder", "--plot", "--replay"]
        flags.refuse(args, whole, "cannot go with --stream")
        why = "has no effect with --stream, which saves magnitudes. Use --bands"
        flags.refuse(args, ["--color"], why)
        why = "has no effect with --stream, which resumes and never replaces"
        flags.refuse(args, ["--overwrite"], why)
    else:
        flags.refuse(args, ["--chunk-size"], "needs --stream")

    if not args.java_folder:
        flags.refuse(
            args, ["--java-average", *scenes.GRID_FLAGS], "needs --java-folder"
        )
    elif n_colors != 2:
        raise UsageError(
            f"--java-folder needs two colours, not {n_colors}. Give three --bands, or "
            "--color twice."
        )
    elif np.ndim(scene.z):
        raise UsageError("--java-folder needs sources at a single redshift.")
    elif scene.model._gas.forest_varies:
        raise UsageError("--java-folder cannot hold a broadband or resolved forest.")
    elif scene.model._gas.random_terms:
        raise UsageError("--java-folder cannot hold a patchy wing or random hosts.")


def _save(args: Namespace, scene: Scene, result: "Photometry") -> None:
    """Write the magnitudes, beside any catalogue's own columns."""
    from .._photometry import photometry_tables

    extra = scene.catalog.table if scene.catalog else None
    with blame("--output"):
        photometry_tables.write(
            result._contents, args.output, bool(args.overwrite), extra
        )


def _stream(
    args: Namespace,
    scene: Scene,
    photometer: "Photometer",
    n: int,
    options: dict[str, Any],
) -> None:
    """Save the run in chunks to the folder of ``--stream``, or resume doing so."""
    from .._photometry.result import Photometry

    z, count, seed = scene.request(n)
    try:
        with blame("--stream"):
            parts = photometer.simulate_to(
                args.stream, z, count, seed, chunk_size=args.chunk_size, **options
            )
    except KeyboardInterrupt:
        raise KeyboardInterrupt(
            "Finished chunks are kept: repeat the command to resume."
        ) from None
    # No summary: percentiles would take the whole run into memory.
    print(report.heading(args, scene, Photometry.read(parts[-1]), count or z.size))
    print(f"\nSaved as {counted(len(parts), 'FITS table')} in {printable(args.stream)}")
    columns = scene.catalog.table if scene.catalog else None
    if columns is not None and len(columns.columns) > 1:
        path = parts[-1].with_name(_CATALOG_COLUMNS)
        _save_catalog_columns(args, columns, path)
        print(f"The catalogue's own columns are in {printable(path)}")


def _save_catalog_columns(args: Namespace, columns: "Table", path: Path) -> None:
    """Write a streamed catalogue's columns, with the ``sightline`` of each row."""
    from astropy.table import Table

    from .._saving import files, user_columns

    if path.exists() and path.samefile(Path(args.catalog).expanduser()):
        return
    table = Table({"sightline": np.arange(len(columns))})
    table.add_columns(user_columns.beside(table, columns, files.FITS))
    with blame("--stream"), files.atomic(path, overwrite=True) as scratch:
        table.write(scratch, format=files.FITS)


def _java_grid(args: Namespace, photometer: "Photometer") -> Grid:
    """Return the wavelengths of the Java program's mean curve."""
    ends = np.array(
        [band.waverange.value for band in photometer.bands.values()]
    ).round()
    return Grid.of(args, max(ends.min() - _MARGIN, 1), ends.max() + _MARGIN)


def _write_java(
    args: Namespace,
    scene: Scene,
    result: "Photometry",
    sightlines: Sightlines,
    wavelengths: Grid,
) -> None:
    """Write the Java program's six files to ``--java-folder``."""
    mean = wavelengths.sampled(scene.model, sightlines, True, scenes.progress(args))
    curve = wavelengths.wavelength.value, mean
    pairs = curve_flags.bands_and_colors(args)[1]
    files = outputs.java_rows(result, pairs, sightlines, curve, bool(args.java_average))
    with blame("--java-folder"):
        outputs.write_java_files(args.java_folder, files, bool(args.overwrite))
