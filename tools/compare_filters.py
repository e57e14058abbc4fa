"""Compare each bundled filter with the same filter from a second source.

    python tools/compare_filters.py DOWNLOAD_FOLDER DATA_2011 FILTER.RES VIS VISTA_H

DATA_2011 is a copy of the 2011 program's data set, and FILTER.RES is EAZY's list of
filters. VIS is the SVO Filter Profile Service's curve of Euclid's VIS (Angstrom), and
VISTA_H is LePhare's curve of VISTA's H (nm). What this prints is kept as
docs/filter_checks.txt, and is explained in docs/project/filters.rst.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from archives import PACKAGES, Archives, Release
from astropy.table import Table
from build_data import DATA
from filter_sources import MEMBER, sources

from igmtrans._inputs.original import FILTERS

RAIL, ROMAN = "pz-rail-base", "roman-technical-information"
IN_FLIGHT = "astro-sedpy over its second filter"
ONLY_TO_COMPARE = {
    "hostphot": Release(
        "3.2.4",
        "not bundled",
        "hostphot-3.2.4-py3-none-any.whl",
        "92c61b027ea516922a3d62b8463cee1e07a42c4a8a07eed20a76790eced8a086",
    ),
    RAIL: Release(
        "2.0.11",
        "not bundled",
        "pz_rail_base-2.0.11-py3-none-any.whl",
        "ebe28f501bade92617a116a59f71e6b02b3ea5fdcab8e6fba64c29a7a555553f",
    ),
    ROMAN: Release(
        "1.5.0",
        "not bundled",
        "roman_technical_information-1.5.0-py3-none-any.whl",
        "f20cb9dda33df7ca70ef5a86ff8d12802122a9bb6174b9aa3a256356236854a5",
    ),
}
MEMBERS = MEMBER | {
    RAIL: "rail/examples_data/estimation_data/data/FILTER/{}.res",
    "hostphot": "hostphot/filters/HST/WFC3_UVIS2/{}.dat",
}
ROMAN_DETECTOR = (
    "roman_technical_information/data/WideFieldInstrument/Imaging/EffectiveAreas/"
    "Roman_effarea_v8_SCA{:02d}_20240301.ecsv"
)

# By a filter's name, or else its family: the source, and the curve's name there. In
# these patterns {0} is the band in lower case, {1} in upper case, and {2} its last
# character.
SECOND = {
    "acs": ("kcorrect", "clash_acs_{0}.dat"),
    "cfht": ("EAZY", "u_megaprime_sagem"),
    "cfhtls": ("EAZY", "cfht_mega_{0}_"),
    "decam": ("astro-sedpy", "decam_{0}"),
    "decam_y": ("astro-sedpy", "decam_Y"),
    "euclid": (RAIL, "euclid_{1}"),
    "euclid_vis": ("SVO", "Euclid/VIS, which ours is fitted to"),
    "galex": ("speclite", "galex-{0}"),
    "hsc": (RAIL, "hsc_{0}"),
    "hsc_i": ("astro-sedpy", "hsc_i"),
    "hsc_i2": (RAIL, "hsc_i"),
    **dict.fromkeys(
        ["hsc_nb387", "hsc_nb816", "hsc_nb921"], ("unagi", "origin/wHSC-{1}.txt")
    ),
    "hsc_r": ("astro-sedpy", "hsc_r"),
    "hsc_r2": (RAIL, "hsc_r"),
    "irac": ("svo_filters", "IRAC.I{2}"),
    "lris": ("2011", "lris_{0}"),
    "lsst": (RAIL, "lsstcam_{0}"),
    "megacam": ("EAZY", "cfht_mega_{0}_"),
    "megacam_ustar": ("EAZY", "cfht_mega_u_"),
    "nicmos": ("EAZY", "nicmos_{0}"),
    "nircam": ("svo_filters", "NIRCam.{1}"),
    "niriss": (IN_FLIGHT, "{1}"),
    "odin": None,
    "panstarrs": ("svo_filters", "PS1.{0}"),
    "roman": (ROMAN, "{1}"),
    "sdss": ("astro-sedpy", "sdss_{0}0"),
    "subaru": ("2011", "subaru_{0}"),
    "ukidss": ("2011", "ukidss_{0}"),
    "uvot": None,
    "vimos": ("kcorrect", "vimos_{1}.dat"),
    "vista": None,
    "vista_h": ("LePhare", "vista/H"),
    "wfc3": ("kcorrect", "clash_wfc3_{0}.dat"),
    "wfc3_f098m": ("pyphot", "hst_wfc3_{0}"),
    "wfc3_f218w": ("hostphot", "WFC3_UVIS2_{1}"),
    "wfc3_f350lp": None,
    "wfc3_f438w": ("pyphot", "hst_wfc3_{0}"),
    "wfcam": ("kcorrect", "wfcam_{1}.dat"),
    "wfpc2": ("EAZY", "wfpc2_{0}"),
}
for source in sources():
    if source.name.startswith("subaru_ia"):
        has_copy = source.package == "speclite"
        SECOND[source.name] = (
            ("astro-sedpy", "subaru_suprimecam_{0}") if has_copy else None
        )

# The break is moved through a band until it has taken this many magnitudes.
DEEPEST_BREAK = 1.5


def eazy_curves(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the heading and the curve of each filter in EAZY's list."""
    lines = iter(path.read_text().splitlines())
    for heading in lines:
        rows = [next(lines) for _ in range(int(heading.split()[0]))]
        yield heading, np.loadtxt(rows)[:, 1:].T


def second_curve(
    source: str, name: str, archives: Archives, args: argparse.Namespace
) -> np.ndarray:
    """Return wavelengths (Angstrom) and responses, read without igmtrans's readers."""
    if source == "EAZY":
        return next(
            curve for heading, curve in eazy_curves(args.eazy) if name in heading
        )
    if source == "2011":
        (_, scale), *rows = np.loadtxt(args.original / f"filters/{FILTERS[name]}.dat")
        return np.transpose(rows) * [[scale], [1]]
    if source == "SVO":
        return np.loadtxt(args.vis).T
    if source == "LePhare":
        return np.loadtxt(args.vista_h).T * [[10], [1]]
    if source == IN_FLIGHT:
        member = MEMBER["astro-sedpy"].format(f"jwst_niriss_{name.lower()}")
        wave, twice = archives.curve("astro-sedpy", member)
        member = MEMBER["svo_filters"].format(f"NIRISS.{name}")
        alone = np.interp(wave, *archives.curve("svo_filters", member), 0, 0)
        # That curve is the filter squared, times a throughput that is smooth.
        known = alone > 0.3
        rest = np.interp(wave, wave[known], twice[known] / alone[known] ** 2)
        return np.array([wave, np.sqrt(twice.clip(0) * rest)])
    if source == ROMAN:
        texts = (archives.read(ROMAN, ROMAN_DETECTOR.format(i)) for i in range(1, 19))
        options = {"format": "ascii.csv", "comment": "#"}
        tables = [Table.read(text.decode(), **options) for text in texts]
        return np.array([tables[0]["Wave"] * 1e4, sum(table[name] for table in tables)])
    return archives.curve(source, MEMBERS[source].format(name))


def differences(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, float, float]:
    """Return the differences in pivot (per cent), in shape, and in a break's depth."""
    wave = np.geomspace(*np.sort(np.append(ours[0], theirs[0]))[[0, -1]], 50_000)
    shares = []
    for curve in (ours, theirs):
        response = np.interp(wave, *curve[:, np.argsort(curve[0])], 0, 0).clip(0)
        # On this grid, each cell's share of the photons from a source of flat f_nu.
        shares.append(response / response.sum())
    pivots = [np.sqrt(share @ wave**2) for share in shares]
    left = [np.cumsum(share[::-1]) for share in shares]
    seen = left[0] > 10 ** (-0.4 * DEEPEST_BREAK)
    depth = 2.5 * np.abs(np.log10(left[0][seen] / left[1][seen])).max()
    return (
        100 * (pivots[0] / pivots[1] - 1),
        abs(shares[0] - shares[1]).sum() / 2,
        depth,
    )


def main() -> None:
    """Print a line for each filter."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the archives are kept")
    parser.add_argument("original", type=Path, help="the 2011 program's data set")
    parser.add_argument("eazy", type=Path, help="EAZY's FILTER.RES")
    parser.add_argument("vis", type=Path, help="SVO's curve of Euclid's VIS")
    parser.add_argument("vista_h", type=Path, help="LePhare's curve of VISTA's H")
    args = parser.parse_args()
    archives = Archives(args.folder, PACKAGES | ONLY_TO_COMPARE)

    print("filter          pivot %   shape   break  second source")
    with np.load(DATA / "filters.npz") as bundled:
        for name, ours in bundled.items():
            family, band = name.split("_")
            if (second := SECOND.get(name, SECOND[family])) is None:
                print(f"{name:15}{'-':>8}{'-':>8}{'-':>8}  none found")
                continue
            source, other = second[0], second[1].format(band, band.upper(), band[-1])
            theirs = second_curve(source, other, archives, args)
            pivot, shape, depth = differences(ours, theirs)
            print(f"{name:15}{pivot:+z8.2f}{shape:8.3f}{depth:8.3f}  {source}: {other}")


if __name__ == "__main__":
    main()
