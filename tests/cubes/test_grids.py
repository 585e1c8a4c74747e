"""Any axis, sky grid, scale, blank, region or lone spectrum."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
import regions
from astropy.utils.masked import Masked
from helpers import ALPHAS, PAPER, data_of, gaussians, noise, uniform_cube, with_data

import spectral_decomp as sd

CUBE = uniform_cube([(2, 30, 7), (1, 85, 10)], (3, 4), 120, rms=0.05)
DATA = data_of(CUBE)


@pytest.fixture(scope="module")
def twin():
    return CUBE.gpp.decompose(**ALPHAS).table


@pytest.mark.parametrize(
    ("unit", "convention"), [(u.Hz, None), (u.mm, None), (u.km / u.s, "optical"), (u.m / u.s, "relativistic")]
)
def test_any_spectral_axis_gives_positive_widths_and_rising_means(unit, convention):
    cube = with_data(CUBE, DATA, CDELT3=200.0).with_spectral_unit(unit, velocity_convention=convention)
    table = cube.gpp.decompose(**ALPHAS).table
    low, centre, high = (
        cube.wcs.spectral.pixel_to_world_values(table["mean_channel"] + side * table["fwhm_channels"])
        for side in (-0.5, 0, 0.5)
    )
    np.testing.assert_allclose(table["mean"].si.value, centre, rtol=1e-5)
    np.testing.assert_allclose(table["fwhm"].si.value, abs(high - low), rtol=1e-3)
    assert (
        (table["integral"] > 0).all()
        and (table["mean"][1::2] > table["mean"][::2]).all()
        and table["mean"].unit == unit
    )


def test_widths_and_ranges_take_other_units_than_the_axis(twin):
    in_hertz = CUBE.with_spectral_unit(u.Hz)
    table = in_hertz.gpp.decompose(
        **ALPHAS, min_fwhm=1.6 * u.km / u.s, mask_out_ranges=[(22, 12) * u.km / u.s]
    ).table
    np.testing.assert_allclose(table["fwhm_channels"], [8] * 12, rtol=1e-5)
    no_rest = with_data(in_hertz, DATA, RESTFRQ=0.0)
    assert no_rest.gpp.decompose(**ALPHAS, min_fwhm=1.6 * u.km / u.s).table[
        "fwhm_channels"
    ].min() == pytest.approx(8, rel=1e-3)
    with pytest.raises(ValueError, match="no rest frequency"):
        no_rest.gpp.decompose(mask_out_ranges=[(22, 12) * u.km / u.s])


@pytest.mark.parametrize(
    "cards", [{"CROTA2": 30.0}, {"PC1_1": 0.8, "PC1_2": -0.6, "PC2_1": 0.6, "PC2_2": 0.8}, {"CDELT1": -0.02}]
)
def test_rotated_and_stretched_grids(cards):
    cube = with_data(CUBE, DATA, CTYPE1="RA---TAN", CTYPE2="DEC--TAN", **cards)
    table = cube.gpp.decompose(**ALPHAS).table
    assert (
        table["coord"].separation(cube.wcs.celestial.pixel_to_world(table["x"], table["y"])).max()
        < 1e-6 * u.arcsec
    )


@pytest.mark.parametrize("view", [np.s_[:, :1, :], np.s_[:, :, :1], np.s_[:, :1, :1]])
def test_a_single_row_or_pixel(view):
    cube = CUBE[view]
    fit = cube.gpp.refit_spatial(**ALPHAS)
    assert (fit.n_components == 2).all() and cube.gpp.compare_flux(fit)["fraction"][-1] == pytest.approx(
        1, abs=0.05
    )


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("fitter", ["compiled", "slsqp"])
def test_any_scale(scale, fitter):
    usual, scaled = (
        with_data(CUBE, DATA * factor)[:, :1].gpp.decompose(fitter=fitter, **ALPHAS).table
        for factor in (1, scale)
    )
    np.testing.assert_allclose(scaled["amplitude"], scale * usual["amplitude"], rtol=1e-3)


@pytest.mark.parametrize("options", [ALPHAS, PAPER])
@pytest.mark.parametrize("filler", [np.inf, -np.inf, 0.0, "mask"])
def test_every_kind_of_blank_is_the_same_as_nan(filler, options):
    blank = np.zeros(DATA.shape, bool)
    blank[:, 0], blank[:12], blank[32], blank[50:62, 1, 1] = True, True, True, True
    expected = with_data(CUBE, np.where(blank, np.nan, DATA)).gpp.decompose(**options)
    cube = (
        CUBE.with_mask(~blank).with_fill_value(0)
        if filler == "mask"
        else with_data(CUBE, np.where(blank, filler, DATA))
    )
    fit = cube.gpp.decompose(**options)
    np.testing.assert_allclose(fit.table["amplitude"], expected.table["amplitude"], rtol=1e-3)
    np.testing.assert_allclose(fit.noise, expected.noise, rtol=1e-3)
    assert np.isnan(fit.n_components[0]).all() and (fit.n_components[1:] == 2).all()


def test_the_zeros_of_integer_data_are_values():
    counts = np.round(DATA * 20).astype(np.int16)
    assert np.mean(counts == 0) > 0.2
    assert np.median(with_data(CUBE, counts).gpp.noise().value) == pytest.approx(
        np.sqrt(1 + 1 / 12), rel=0.07
    )


def test_constant_and_blank_spectra_are_left_out():
    data = DATA.copy()
    data[:, 0, 0], data[2:, 0, 1] = 7, np.nan
    assert np.argwhere(np.isnan(with_data(CUBE, data).gpp.decompose(**ALPHAS).flags)).tolist() == [
        [0, 0],
        [0, 1],
    ]
    with pytest.warns(sd.SpectralDecompWarning, match="Every spectrum is blank"):
        assert len(with_data(CUBE, DATA * np.nan).gpp.refit_spatial().table) == 0


def covered(region):
    return np.argwhere(np.isfinite(CUBE.gpp.noise(region=region)))[:, ::-1].tolist()


def test_regions_join_and_exclude_on_the_cubes_own_grid(twin):
    disc = regions.CirclePixelRegion(regions.PixCoord(1, 1), 1.1)
    hole = regions.CirclePixelRegion(regions.PixCoord(1, 1), 0.4, meta={"include": False})
    point = regions.PointPixelRegion(regions.PixCoord(3, 2))
    assert (
        covered(disc) == covered(disc.to_sky(CUBE.wcs.celestial)) == [[1, 0], [0, 1], [1, 1], [2, 1], [1, 2]]
    )
    assert covered([disc, hole, point]) == [[1, 0], [0, 1], [2, 1], [1, 2], [3, 2]]
    assert len(covered(hole)) == 11
    np.testing.assert_array_equal(
        CUBE.gpp.decompose(region=point, **ALPHAS).table["amplitude"], twin["amplitude"][-2:]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_ds9_and_crtf_files(encoding):
    centre = CUBE.wcs.celestial.pixel_to_world(1, 1)
    texts = [
        "# Region file format: DS9\r\nimage\r\ncircle(2,2,1.1)\r\n-circle(2,2,0.4)\r\n",
        f'fk5\ncircle({centre.fk5.ra.deg},{centre.fk5.dec.deg},22")\n-circle({centre.fk5.ra.deg},{centre.fk5.dec.deg},5")',
        f"#CRTFv0\ncircle[[{centre.l.deg}deg, {centre.b.deg}deg], 22arcsec] "
        f"coord=GALACTIC\n-circle[[{centre.l.deg}deg, {centre.b.deg}deg], 5arcsec] coord=GALACTIC",
    ]
    for text in texts:
        Path("area").write_bytes(text.encode(encoding))
        assert covered("area") == [[1, 0], [0, 1], [2, 1], [1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image\ncircle(90,90,2)", "does not overlap"),
        ("fk5\ncircle(90,40,2)", "does not overlap"),
        ("image\ncircle(2,2,1)\nblob(1,1)", "blob"),
        ("", "no region"),
        ("#CRTF\ncircle[[", "not a valid CRTF"),
        (" " * 5_000_001, "over the limit"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_region_files(text, message):
    Path("area.reg").write_text(text)
    with pytest.raises(ValueError, match=message):
        CUBE.gpp.decompose(region="area.reg")


def test_refitting_a_region_keeps_the_other_fits(cube, fit):
    refitted = cube.gpp.refit_spatial(
        fit, region=regions.PointPixelRegion(regions.PixCoord(0, 0)), max_ncomps=1
    )
    assert refitted.n_components[0, 0] == 1 and (refitted.n_components[1:] == fit.n_components[1:]).all()


def test_one_spectrum_in_every_form():
    values, axis = gaussians(120, (20, 30, 3), (10, 85, 4)) + noise(120), np.geomspace(100, 90, 120) * u.GHz
    fit = sd.decompose_spectrum(values * u.mK, axis)
    assert u.allclose(fit.table["mean"], axis[[85, 30]], rtol=3e-4) and "coord" not in fit.table.colnames
    assert np.std(values - fit.model()(axis).to_value(u.mK)) < 1.05
    fit.write("one.fits")
    assert (sd.Decomposition.read("one.fits").table["mean"] == fit.table["mean"]).all()
    hidden = np.arange(120) < 50
    for masked in (
        np.ma.array(values, mask=hidden),
        Masked(values * u.K, hidden),
        np.where(hidden, np.nan, values).tolist(),
    ):
        np.testing.assert_allclose(sd.decompose_spectrum(masked).table["mean"], [85], atol=0.5)


def test_a_cubes_spectrum_honours_its_mask():
    spectrum = CUBE.with_mask((np.arange(120) > 50)[:, None, None])[:, 1, 2]
    assert u.allclose(spectrum.gpp.decompose().table["mean"], [17] * u.km / u.s, rtol=0.01)
    assert u.isclose(spectrum.gpp.noise(), 0.05 * u.K, rtol=0.3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((noise(3, 50),), "one spectrum"),
        ((noise(50), np.arange(9)), "one position for each"),
        ((noise(50), np.zeros(50)), "rise or fall"),
        ((noise(3),), "at least 5"),
        (("abc",), "not allowed"),
    ],
)
def test_bad_spectra_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sd.decompose_spectrum(*arguments)
