"""Print the figures behind "Where the predictions miss" in docs/calibration.rst.

    python tools/explain_misses.py UNFITTED_FOLDER DOWNLOAD_FOLDER

UNFITTED_FOLDER holds the tables of ``tools/scorecard.py --unfitted``. The SDSS filter
curves of 2001 come from the archive of astro-sedpy, which is kept in DOWNLOAD_FOLDER.
It needs dust_extinction.
"""

import argparse
from pathlib import Path

import astropy.units as u
import numpy as np
from archives import PACKAGES, Archives
from dust_extinction.parameter_averages import F99
from filter_sources import MEMBER
from forest_fit.predictions import ABOVE_LIMIT, Setting

import igmtrans as igm

MODEL = igm.IGMTransmission.preset("calibrated2027")
# Assumed: a typical Galactic E(B-V) of SDSS fields, and u(SDSS) - u(AB) in magnitudes.
GALACTIC_EBV, U_OFFSET = 0.03, 0.04
# The rest wavelength, in Å, below which the quasar's spectrum is tilted.
TILT_FROM = 1200


def within(rest: np.ndarray, window: tuple[float, float]) -> np.ndarray:
    """Tell which rest wavelengths lie in a window."""
    return (rest > window[0]) & (rest < window[1])


def print_scatter() -> None:
    """Print the scatter of a galaxy's magnitude where the flux power is too high."""
    photometer = igm.Photometer(igm.bpass(100 * u.Myr), ["lsst_r"], model=MODEL)
    scatter = photometer.simulate(5, 2000, rng=1).k_correction("lsst_r").std()
    print(f"Standard deviation of lsst_r at z = 5: {scatter:.2f}")


def template_excess(setting: Setting) -> float:
    """Return the magnitudes by which the absorbed quasar outshines the stacks.

    Both are normalised at 1450 Å, and compared just above the Lyman limit.
    """
    quasar, excesses = igm.quasar(), []
    for stack in setting.table("stack_sdss_prochaska2009").group_by("z_source").groups:
        z, rest = (
            stack["z_source"][0],
            np.array(stack["rest_lo_A"] + stack["rest_hi_A"]) / 2,
        )
        flux = quasar(rest, flux_unit="flam") / quasar(1450, flux_unit="flam")
        flux = flux * MODEL.mean_transmission(rest * (1 + z) * u.AA, z)
        inside = within(rest, ABOVE_LIMIT)
        ratio = flux.value[inside].mean() / stack["f_over_f1450"][inside].mean()
        excesses.append(2.5 * np.log10(ratio))
    return float(np.mean(excesses))


def print_quasars(setting: Setting, archives: Archives) -> None:
    """Print the measured median u - g less the model's, as each cause is added."""
    table = setting.table("quasar_colors_sdss")
    table = table[(table["z_hi"] <= 3.4) & (table["color"] == "u-g")]

    def report(label: str, spectrum: object, bands: dict, offset: float = 0) -> None:
        photometer = igm.Photometer(spectrum, bands, model=MODEL)
        results = (photometer.simulate(z, 4000, rng=1) for z in table["z_median"])
        medians = np.array([np.median(x.color("u", "g").value) for x in results])
        print(f"  {label}:", np.array(table["p50"] - medians - offset).round(2))

    print("Quasars' u - g: measured - model, at z =", np.array(table["z_median"]))
    print("  Errors:", np.array(table["p50_err"]).round(2))
    quasar = igm.quasar()
    report("As released", quasar, {x: f"sdss_{x}" for x in "ug"})
    bands, dimming = {}, {}
    for band in "ug":
        member = MEMBER["astro-sedpy"].format(f"sdss_{band}0")
        wavelength, response = archives.curve("astro-sedpy", member)
        bands[band] = igm.load_filter((wavelength * u.AA, response))
        dimming[band] = F99(Rv=3.1)(bands[band].pivot()) * 3.1 * GALACTIC_EBV
    offset = dimming["u"] - dimming["g"] + U_OFFSET
    report(
        "With the curves of 2001, Galactic dust and u's offset", quasar, bands, offset
    )

    excess = template_excess(setting)
    slope = excess / (2.5 * np.log10(TILT_FROM / np.mean(ABOVE_LIMIT)))
    rest = quasar.waveset
    tilt = np.minimum(rest.value / TILT_FROM, 1) ** slope
    label = f"And tilted by the stacks' {excess:.2f} mag (a slope of {slope:.1f})"
    report(label, (rest, quasar(rest, flux_unit="flam") * tilt), bands, offset)


def main() -> None:
    """Print the two studies."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", type=Path, help="the folder of unfitted tables")
    parser.add_argument("folder", type=Path, help="where the archives are kept")
    args = parser.parse_args()
    setting = Setting(MODEL, args.tables, 0, np.random.default_rng(1))
    print_scatter()
    print_quasars(
        setting, Archives(args.folder, {"astro-sedpy": PACKAGES["astro-sedpy"]})
    )


if __name__ == "__main__":
    main()
