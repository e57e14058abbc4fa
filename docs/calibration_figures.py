"""The pictures of models against measurements on the page of the calibration."""

import astropy.units as u
import cited_figures as cited
import matplotlib.pyplot as plt
import numpy as np
from astropy.cosmology import FlatLambdaCDM

import igmtrans as igm

STYLES = {
    "calibrated2026_resolved": {"color": "#0072B2", "lw": 2},
    "inoue2014_resolved": {"color": "#D55E00", "ls": "--"},
    "harrison2011": {"color": "#009E73", "ls": ":"},
}
MODELS = {name: igm.IGMTransmission.preset(name) for name in STYLES}
RESOLVED = [name for name in MODELS if name.endswith("_resolved")]
POINTS = {"color": "k", "ls": "none", "ms": 5, "mfc": "w", "zorder": 3}


def _measured(ax, papers):
    for (paper, rows), marker in zip(papers.items(), "os^Dv", strict=False):
        z, value, up, down = np.transpose(rows)
        ax.errorbar(z, value, [down, up], marker=marker, label=paper, **POINTS)


def means():
    _, axes = plt.subplots(3, figsize=(7, 9), sharex=True, layout="constrained")
    forest, path, count = axes
    z, far = np.linspace(1, 6.1, 35), np.linspace(2.2, 6.1, 20)
    for name, model in MODELS.items():
        style = STYLES[name]
        forest.plot(z, model.lyman_alpha_depth(z), label=name, **style)
        path.plot(far, model.mean_free_path(far, FlatLambdaCDM(70, 0.3)), **style)
        count.plot(z, model.lls_incidence(z, tau_min=2), **style)
    depths = {
        paper: [(at, -np.log(flux), err / flux, err / flux) for at, flux, err in rows]
        for paper, rows in cited.MEAN_FLUX.items()
    }
    _measured(forest, depths)
    _measured(path, cited.MEAN_FREE_PATH)
    _measured(count, cited.LIMIT_SYSTEMS)
    forest.set_ylabel("Lyα effective optical depth")
    path.set_ylabel("Mean free path (proper Mpc)")
    count.set(xlabel="Redshift", ylabel="Systems with τ ≥ 2 per unit z")
    for ax in axes:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend(fontsize="small")
    count.set_yticks([0.5, 1, 2, 5])
    count.yaxis.set_minor_formatter("")


def fluctuations():
    _, (power, scatter) = plt.subplots(1, 2, figsize=(7.5, 3.8), layout="constrained")
    k, redshifts = np.geomspace(0.0013, 0.05, 10), [5.0, 5.4, 5.8]
    for name in RESOLVED:
        for z in cited.POWER:
            found = igm.flux_power(name, z, k * u.s / u.km, n=100, rng=1, bin_width=0.4)
            power.plot(k, found, **STYLES[name])
        depths = [
            igm.optical_depth_distribution(name, z, n=100, rng=1, max_log_column=20.3)
            for z in redshifts
        ]
        found = [np.exp(-tau.value).std(ddof=1) for tau in depths]
        scatter.plot(redshifts, found, label=name, **STYLES[name])
    for (z, rows), marker in zip(cited.POWER.items(), "os", strict=True):
        power.errorbar(*np.transpose(rows), marker=marker, label=f"z = {z}", **POINTS)
    z, measured = np.transpose(cited.SCATTER)
    scatter.plot(z, measured, marker="^", label="Bosman et al. 2022", **POINTS)
    power.set(xscale="log", yscale="log", xlabel="k (s/km)", ylabel="Flux power (km/s)")
    power.set_xlim(1e-3, 0.1)
    power.set_ylim(1, 200)
    scatter.set(xlabel="Redshift", ylabel="Scatter of F over Δz = 0.1", ylim=(0, 0.07))
    for ax in (power, scatter):
        ax.legend(fontsize="small")
