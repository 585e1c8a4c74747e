"""Moments within a range of the axis, and the component that is nearest to a model."""

import astropy.units as u
import numpy as np
import pytest
from helpers import ALPHAS, FWHM, data_of, uniform_cube
from scipy import stats

import spectral_decomp as sd

KMS = u.km / u.s


@pytest.fixture(scope="module")
def cube():
    """Lines at 10 and 20 km/s, with sigmas of 1 km/s."""
    return uniform_cube([(4, 50, 5 * FWHM), (2, 100, 5 * FWHM)], shape=(20, 20))


@pytest.fixture(scope="module")
def fit(cube):
    return cube.gpp.decompose(max_ncomps=2, **ALPHAS)


def truth(low, high):
    cut = stats.truncnorm(low - 10, high - 10, loc=10)
    return 4 * np.sqrt(2 * np.pi) * np.diff(stats.norm.cdf([low, high], 10))[0], cut.mean(), cut.var()


@pytest.mark.parametrize("ends", [(9, 10.5), (11, 15), (-np.inf, 10)])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_moments_are_those_of_the_cut_line_within_their_errors(fit, ends, order):
    values = fit.moment(order, spectral_range=ends * KMS).value
    errors = fit.moment_error(order, spectral_range=ends * KMS).value
    assert np.sqrt(np.mean(((values - truth(*ends)[order]) / errors) ** 2)) == pytest.approx(1, abs=0.15)


def test_adjacent_ranges_add_up(fit):
    parts = [fit.moment(0, spectral_range=ends * KMS).value for ends in ((-50, 10.3), (10.3, 19), (99, 19))]
    assert sum(parts) == pytest.approx(fit.moment(0).value)


def test_a_range_in_velocity_holds_on_a_frequency_axis(fit):
    ends = (9000 * u.m / u.s, 10.5 * KMS)
    other = fit.with_spectral_unit(u.GHz)
    share = (other.moment(0, spectral_range=ends) / other.moment(0)).value
    assert share == pytest.approx((fit.moment(0, spectral_range=ends) / fit.moment(0)).value)


def test_a_range_that_no_line_reaches_has_no_velocity(fit):
    assert np.isnan(fit.moment(1, spectral_range=(0, 2) * KMS).value).all()


def test_a_range_reaches_past_the_band_only_to_extrapolate():
    fit = uniform_cube([(4, 3, 5 * FWHM)], rms=0.01).gpp.decompose(**ALPHAS)
    ends = (-20, 0.6) * KMS
    half = 2 * np.sqrt(2 * np.pi)
    assert fit.moment(0, spectral_range=ends, extrapolate=True).value == pytest.approx(half, rel=0.03)
    inside = 2 * half * (stats.norm.cdf(0) - stats.norm.cdf(-0.7))
    assert fit.moment(0, spectral_range=ends).value == pytest.approx(inside, rel=0.03)


def test_a_range_cuts_a_hyperfine_pattern_as_it_cuts_the_data():
    cube = sd.simulate.from_components([(0, 0, 5, 100, 5)], np.full((1, 1), 0.01), 200, line="N2H+ 1-0").cube
    width = abs(cube.spectral_axis[1] - cube.spectral_axis[0])
    ends = cube.spectral_axis[[102, 180]] - width / 2
    found = cube.gpp.decompose(line="N2H+ 1-0").moment(0, spectral_range=ends)
    assert found.value.item() == pytest.approx((data_of(cube)[102:180].sum() * width).value, rel=0.02)


def test_phases_add_up_within_a_range(fit):
    ends = (9, 19) * KMS
    phases = fit.gas_phases((0.9, 1.1) * KMS, spectral_range=ends)
    assert sum(phases.values()).value == pytest.approx(fit.moment(0, spectral_range=ends).value)


@pytest.mark.parametrize(
    ("ends", "message"),
    [
        ((5, 10), "no unit"),
        (5 * KMS, "two different"),
        ((5, 5) * KMS, "two different"),
        ((50, 60) * KMS, "outside"),
        ((1, 2) * u.K, "Cannot convert"),
    ],
)
def test_a_bad_range_is_named(fit, ends, message):
    with pytest.raises(ValueError, match=f"spectral_range.*{message}"):
        fit.moment(0, spectral_range=ends)


def test_nearest_follows_the_model_and_its_blanks(fit):
    model = np.tile([14_000.0, 16_000, np.nan, 500_000], (20, 5)) * u.m / u.s
    expected = np.tile([4, 2, np.nan, 2], (20, 5))
    assert fit.parameter_map("amplitude", nearest=model).value == pytest.approx(
        expected, abs=0.3, nan_ok=True
    )


def test_nearest_refuses_a_second_choice(fit):
    with pytest.raises(ValueError, match="only one"):
        fit.parameter_map("mean", "widest", nearest=5 * KMS)


def test_nearest_refuses_a_map_of_another_sky(cube, fit):
    other = cube[:, 1:, 1:].gpp.decompose(**ALPHAS)
    with pytest.raises(ValueError, match="another part of the sky"):
        other.parameter_map("mean", nearest=fit.moment(1)[:-1, :-1])
