import astropy.units as u
import dask
import numpy as np
import pytest
from helpers import ALPHAS, data_of, uniform_cube, with_data
from radio_beam import Beam
from scipy import ndimage

import spectral_decomp as sd
from spectral_decomp.methods.moment_mask import Kernels, smooth_on_sky


@pytest.mark.slow
@pytest.mark.usefixtures("quietly")
@pytest.mark.parametrize("correlated", [{}, {"hanning": True, "beam": 3}])
def test_the_moment_mask_recovers_more_true_flux_than_clipping(correlated):
    cube, truth, _ = sd.simulate.clouds(**correlated)
    table = cube.gpp.compare_flux(cube.gpp.decompose(**ALPHAS))
    error = dict(zip(table["method"], abs(table["flux"] / truth["integral"].sum() - 1), strict=True))
    assert error["moment_mask"] < 0.08 < error["clip_3sigma"] < error["clip_5sigma"]


def test_the_table_and_the_maps_match_spectral_cube(cube, fit):
    header = cube.header.tostring()
    mask, maps = cube.gpp.moment_mask(), cube.gpp.flux_maps(fit)
    assert u.allclose(maps["moment_mask"], cube.with_mask(mask).moment0(), rtol=1e-5)
    assert u.allclose(
        maps["residual"], cube.gpp.residual(fit).with_mask(mask).moment0(), atol=1e-5 * maps["sum"].unit
    )
    level = np.median(maps["moment_mask"].quantity)
    table = cube.gpp.compare_flux(fit, contour=level.to(u.K * u.m / u.s))
    assert u.isclose(table["flux"][0], cube.moment0().sum(), rtol=1e-5)
    assert u.isclose(table["flux_in_contour"][0], maps["sum"][maps["moment_mask"] >= level].sum())
    assert cube.header.tostring() == header


@pytest.mark.slow
def test_noise_stays_masked_at_edges_blanks_and_where_it_is_uneven():
    rms = np.full((30, 30), 0.1)
    rms[:, 20:] = 0.5
    cube = sd.simulate.from_components([], rms, 200, hanning=True, beam=3).cube
    data = data_of(cube)
    data[:, 5:12, 5:12] = data[50:60] = np.nan
    assert with_data(cube, data).gpp.moment_mask().include().mean() < 1e-3


def test_tiles_leave_no_seam_and_every_parameter_acts(cube):
    usual = cube.gpp.moment_mask().include()
    with dask.config.set({"spectral_decomp.tile_side": 2}):
        np.testing.assert_array_equal(
            cube.gpp.moment_mask(spatial_fwhm=1).include(),
            cube.gpp.moment_mask(spatial_fwhm=20 * u.arcsec).include(),
        )
    np.testing.assert_array_equal(
        cube.gpp.moment_mask(spatial_fwhm=Beam(80 * u.arcsec), spectral_fwhm=0.4 * u.km / u.s).include(),
        usual,
    )
    for smaller in ({"threshold": 12}, {"grow": 0}, {"spatial_fwhm": 0}):
        assert cube.gpp.moment_mask(**smaller).include().sum() < usual.sum()
    with pytest.raises(ValueError, match="threshold=-1"):
        cube.gpp.moment_mask(threshold=-1)


def test_smoothing_matches_scipy():
    values = data_of(uniform_cube([], (15, 15), 6)).transpose(1, 2, 0).astype(float)
    smooth = smooth_on_sky(values, np.ones((15, 15)), Kernels.build(np.eye(2) * 8 * np.log(2), 2).sky)[0]
    np.testing.assert_allclose(
        smooth[4:-4, 4:-4], ndimage.gaussian_filter(values, (1, 1, 0))[4:-4, 4:-4], atol=2e-4
    )


def test_the_kernel_follows_the_beams_position_angle(cube):
    from spectral_decomp.cubes.frame import Frame

    tilted = Frame.of(with_data(cube, data_of(cube), BMAJ=120 / 3600, BMIN=40 / 3600, BPA=30.0))
    widths, directions = np.linalg.eigh(tilted.beam_covariance())
    np.testing.assert_allclose(widths, [4, 36])
    assert directions[1, 1] / directions[0, 1] == pytest.approx(
        -np.tan(np.radians(30))
    )  # East is to the left.
