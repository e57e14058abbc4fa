"""Slow, direct versions of what igmtrans computes, and classes as users write them."""

from dataclasses import dataclass

import astropy.units as u
import numpy as np
from scipy.integrate import quad

import igmtrans as igm

WFPC2 = ["wfpc2_f300w", "wfpc2_f450w", "wfpc2_f606w"]


class Bump(igm.LLSDistribution):
    def dn_dz(self, z):
        return 0.3 + 2 * np.exp(-((z - 2.5) ** 2))


@dataclass(frozen=True)
class Grey(igm.MeanTerm):
    depth: float = 0.3

    def evaluate(self, wave, z):
        return np.where((wave > 1216) & (wave < 1216 * (1 + z)), self.depth, 0.0)


def only(absorbers=None, forest=None, diffuse=None, extra=()):
    return igm.IGMTransmission(absorbers, forest=forest, diffuse=diffuse, extra=extra)


def continuum_depth(wave, line, limit=912):
    tau = np.zeros_like(wave)
    for z, depth in zip(line.z, line.tau, strict=True):
        x = wave / (limit * (1 + z))
        tau += depth * np.where(x < 1, x, 0) ** 3
    return tau


def mean_depth(distribution, wave, z):
    """The defining double integral, with the depth as a function of its quantile."""
    x, index = wave / 912, distribution.beta - 1

    def absorbed(at):
        q = (x / (1 + at)) ** 3

        def each(t):
            return -np.expm1(-q * np.exp(min(t / index, 600))) * np.exp(-t)

        knee = min(max(-index * np.log(q), 0.1), 39)
        return quad(each, 0, 40, points=[knee], epsabs=1e-12, limit=200)[0]

    low = max(x - 1, 0)
    kinks = [k for k in (1.2, 4) if low < k < z] or None
    return quad(lambda at: distribution.dn_dz(at) * absorbed(at), low, z, points=kinks)[
        0
    ]


def band_fluxes(camera, band, z, lines=None, points=400_000):
    """Return the fraction of flux left behind each sightline, by the midpoint rule."""
    response = camera.bands[band]
    edges = np.linspace(*response.waverange.value, points + 1)
    # An absorber's edge is a jump, so it must not fall inside a step.
    for line in lines or ():
        edges = np.append(edges, np.clip(912 * (1 + line.z), *edges[[0, points]]))
    edges = np.unique(edges)
    edges = edges[np.append(True, np.diff(edges) > 1e-9)]
    wave = (edges[1:] + edges[:-1]) / 2
    light = (
        camera.spectrum(wave / (1 + z)).value * response(wave).value * np.diff(edges)
    )
    model = camera.model
    if lines is None:
        return light @ model.mean_transmission(wave * u.AA, z).value / light.sum()
    smooth = only(None, model.forest, model.diffuse, model.extra)
    through = light * smooth.mean_transmission(wave * u.AA, z).value / light.sum()
    return np.array([through @ np.exp(-continuum_depth(wave, line)) for line in lines])


def assert_accurate(k, fraction):
    """0.001 mag up to 10 mag of absorption, and 1e-7 of the unabsorbed flux beyond."""
    error = np.abs(10 ** (-0.4 * k.value) - fraction)
    assert np.all(error <= np.maximum(0.001 * 0.4 * np.log(10) * fraction, 1e-7))


def magnitudes(result):
    return np.array([result.magnitude(band).value for band in result.bands])


def assert_same(a, b):
    assert (a.bands, a.system, a.meta) == (b.bands, b.system, b.meta)
    assert (a.seed, a.model, a.distribution) == (b.seed, b.model, b.distribution)
    np.testing.assert_array_equal(a.z, b.z, strict=True)
    np.testing.assert_array_equal(a.indices, b.indices)
    np.testing.assert_array_equal(magnitudes(a), magnitudes(b), strict=True)
    for band in a.bands:
        np.testing.assert_array_equal(a.k_correction(band), b.k_correction(band))


class Steepening(igm.ResolvedForest):
    """A forest whose density is not a product of a law in N and a law in z."""

    def density(self, column, z):
        return 1e-14 * (1 + z) ** 2.5 * (column / 1e14) ** -(1.5 + 0.05 * z)
