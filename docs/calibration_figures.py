"""The figures of docs/calibration.rst: models against measurements."""

from pathlib import Path

import astropy.units as u
import cited_figures as cited
import matplotlib.pyplot as plt
import numpy as np
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import igmtrans as igm

STYLES = {
    "calibrated2027_resolved": {"color": "#0072B2", "lw": 2},
    "inoue2014_resolved": {"color": "#D55E00", "ls": "--"},
    "harrison2011": {"color": "#009E73", "ls": ":"},
}
MODELS = {name: igm.IGMTransmission.preset(name) for name in STYLES}
RESOLVED = [name for name in MODELS if name.endswith("_resolved")]
POINTS = {"color": "k", "ls": "none", "ms": 5, "mfc": "w", "zorder": 3}


def _measured(ax, papers):
    for (paper, rows), marker in zip(papers.items(), "osP^Dv", strict=False):
        z, value, up, down = np.transpose(rows)
        ax.errorbar(z, value, [down, up], marker=marker, label=paper, **POINTS)


# For each panel: its title, its x label, and the marker of each quantity in it.
PANELS = [
    ("Flux power, z = 2.4–3.8", "$k$ (s km$^{-1}$)", {"Flux power, DESI": "o"}),
    ("Flux power, z ≥ 4.6", "Redshift", {"Flux power, Viel": "o"}),
    (
        r"Scatter, $\sigma_F / \langle F \rangle$",
        "Redshift",
        {"Scatter of F, Yang": "o"},
    ),
    (r"Lyα $\tau_\mathrm{eff}$", "Redshift", {"Ly-alpha depth, Faucher-Giguere": "o"}),
    (
        r"Lyβ $\tau_\mathrm{eff}$",
        "Redshift",
        {
            "Ly-beta depth, Wilson": "o",
            "Ly-beta depth, Fan": "s",
            "Ly-beta depth, Songaila": "^",
        },
    ),
    (
        "LyC transmission",
        "Source redshift",
        {"Lyman continuum, 880-905 A": "o", "Lyman continuum, 850-880 A": "s"},
    ),
]


def predictions():
    # tools/scorecard.py --unfitted --save wrote these binned offsets.
    table = Table.read(Path(cited.__file__).with_name("predictions.csv"))
    fig, axes = plt.subplots(
        2, 3, figsize=(7.5, 5.4), sharey="row", layout="constrained"
    )
    for ax, (title, x_label, markers) in zip(axes.flat, PANELS, strict=True):
        ax.axhline(0, color="k", lw=0.8)
        for quantity, marker in markers.items():
            for name in RESOLVED:
                rows = table[
                    (table["quantity"] == quantity) & (table["preset"] == name)
                ]
                style = STYLES[name] | {"lw": 1.2, "marker": marker, "ms": 4}
                (line,) = ax.plot(rows["x"], 100 * rows["offset"], **style)
                if ax is axes[0, 0]:
                    line.set_label(name)
            error = 100 * rows["error"]
            ax.vlines(rows["x"], -error, error, color="0.8", lw=3, zorder=0)
        ax.set_xlabel(x_label)
        ax.set_title(title, fontsize="medium")
        if len(markers) > 1:
            keys = [
                plt.Line2D([], [], color="0.3", marker=marker, ms=4, ls="none")
                for marker in markers.values()
            ]
            labels = [quantity.split(", ")[1] for quantity in markers]
            labels = [label.replace("-", "–").replace(" A", " Å") for label in labels]
            ax.legend(keys, labels, fontsize="small", frameon=False, loc="lower left")
    axes[0, 0].set(xscale="log", xlim=(0.0015, 0.04), ylim=(-70, 45))
    axes[0, 0].set_xticks([0.003, 0.01, 0.03], ["0.003", "0.01", "0.03"])
    axes[0, 0].xaxis.set_minor_formatter("")
    axes[1, 0].set_ylim(-35, 35)
    for ax in axes[:, 0]:
        ax.set_ylabel("Model / measured − 1 (%)")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    fig.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)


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
    forest.set_ylabel(r"Lyα $\tau_\mathrm{eff}$")
    path.set_ylabel(r"$\lambda_\mathrm{mfp}$ (proper Mpc)")
    count.set(xlabel="Redshift", ylabel=r"$dN/dz$ ($\tau_\mathrm{LL} \geq 2$)")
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
    power.set(
        xscale="log",
        yscale="log",
        xlabel="$k$ (s km$^{-1}$)",
        ylabel="$P_F(k)$ (km s$^{-1}$)",
    )
    power.set_xlim(1e-3, 0.1)
    power.set_ylim(1, 200)
    scatter.set(
        xlabel="Redshift", ylabel=r"$\sigma_F$ over $\Delta z = 0.1$", ylim=(0, 0.07)
    )
    for ax in (power, scatter):
        ax.legend(fontsize="small")
