"""Photometry as one would write it without igmtrans's tables."""

import astropy.units as u
import numpy as np
from synphot import Observation, SourceSpectrum

import igmtrans as igm

GRID = np.arange(1000.0, 11001.0)
SMOOTH = igm.IGMTransmission(None)


class PlainLoop:
    """For each sightline: sum depths on a grid, exponentiate, apply band weights.

    The cube of the wavelengths is made once, and each system is added to a slice.
    """

    def __init__(self, camera, wave=GRID):
        self.wave, self.cubes = wave, wave**3
        self.rest = camera.spectrum.waveset.value
        self.photons = camera.spectrum(self.rest).value
        self.responses = np.array([band(wave).value for band in camera.bands.values()])

    def weights(self, z):
        light = self.responses * np.interp(self.wave / (1 + z), self.rest, self.photons)
        smooth = SMOOTH.mean_transmission(self.wave * u.AA, z).value
        return light * smooth / light.sum(axis=1, keepdims=True)

    def k_corrections(self, weights, redshifts, depths):
        tau = np.zeros(self.wave.size)
        for z, depth in zip(redshifts, depths, strict=True):
            limit = 912 * (1 + z)
            stop = self.wave.searchsorted(limit)
            tau[:stop] += depth / limit**3 * self.cubes[:stop]
        with np.errstate(divide="ignore"):
            return -2.5 * np.log10(weights @ np.exp(-tau))

    def one_redshift(self, z, absorbers):
        weights = self.weights(z)
        return np.array([self.k_corrections(weights, *pair) for pair in absorbers])

    def catalogue(self, sources, absorbers):
        pairs = zip(sources, absorbers, strict=True)
        return np.array([self.k_corrections(self.weights(z), *a) for z, a in pairs])


def absorbers_of(lines):
    return [(line.z, line.tau) for line in lines]


def k_error(camera, result, lines):
    """Return the largest difference, up to 10 mag, from the loop on a 0.02 Å grid."""
    loop = PlainLoop(camera, np.arange(1000.01, 11500, 0.02))
    sources = np.broadcast_to(lines.z_source, len(lines))
    exact = loop.catalogue(sources, absorbers_of(lines))
    ours = np.array([result.k_correction(b).value[: len(lines)] for b in result.bands])
    return np.abs(ours.T - exact)[exact < 10].max()


def with_synphot(camera, z, curves):
    source = SourceSpectrum(camera.spectrum.model, z=z)
    return [
        Observation(source * curve, band).effstim(u.ABmag)
        for curve in curves
        for band in camera.bands.values()
    ]
