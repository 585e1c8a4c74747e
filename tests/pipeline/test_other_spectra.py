"""Spectra and axes that other libraries made."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SpectralCoord
from astropy.nddata import NDData
from astropy.wcs import WCS
from helpers import gaussians, noise

import spectral_decomp as sd

KMS = u.km / u.s
VALUES = gaussians(100, (90, 60, 4)) + noise(100)
AXIS = (30_000 + np.arange(100) / 2) * KMS


class Spectrum(NDData):
    """As that of specutils."""

    spectral_axis = AXIS


def test_an_nddata_keeps_its_axis_unit_and_mask():
    spiked = np.where(np.arange(100) // 5 == 2, 50, VALUES)
    wcs = WCS({"CTYPE1": "VRAD", "CUNIT1": "m/s", "CRVAL1": 3e7, "CDELT1": 500, "CRPIX1": 1, "RESTFRQ": 1e11})
    wcs.wcs.specsys = ""
    for spectrum in (Spectrum(spiked, unit=u.K, mask=spiked == 50), NDData(VALUES, unit=u.K, wcs=wcs)):
        (row,) = sd.decompose_spectrum(spectrum).table
        assert u.isclose(row["mean"], AXIS[60], atol=0.1 * KMS, rtol=0)
        assert u.isclose(row["amplitude"], 90 * u.K, rtol=0.02)


@pytest.mark.parametrize("convention", ["radio", "optical", "relativistic"])
def test_a_spectral_coord_keeps_its_rest_frequency_and_convention(convention):
    axis = SpectralCoord(AXIS, doppler_rest=2.6 * u.mm, doppler_convention=convention)
    (row,) = sd.decompose_spectrum(VALUES, axis).with_spectral_unit(u.GHz).table
    assert u.isclose(row["mean"], axis.to(u.GHz).quantity[60], atol=0.05 * u.MHz, rtol=0)


def test_simulated_noise_has_the_rest_frequency_of_its_line():
    cube = sd.simulate.from_components([], np.ones((1, 1)), 100, line="N2H+ 1-0").cube
    assert cube.header["RESTFRQ"] == pytest.approx(93.1737637e9)
