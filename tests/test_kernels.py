"""Each kernel against NumPy's, SciPy's or astropy's answer."""

import numpy as np
import pytest
from astropy.modeling.fitting import LMLSQFitter, SLSQPLSQFitter, TRFLSQFitter
from astropy.modeling.models import Gaussian1D
from astropy.modeling.statistic import leastsquare
from helpers import FWHM, bench_of, gaussians, noise
from scipy import linalg, ndimage, optimize, stats

import spectral_decomp as sd
from spectral_decomp.method import filters, guesses, peaks, pieces, quality, shapes, training
from spectral_decomp.method.pricing import Judge
from spectral_decomp.solvers import batch, compiled
from spectral_decomp.solvers.batch import Fits
from spectral_decomp.solvers.covariance import parameter_errors
from spectral_decomp.solvers.modeling import GaussianSLSQPFitter, ModelingSolver

TRUE = np.array([(8, 40, 4), (5, 52, 6), (6, 140, 3)], float)
START = np.array([(6, 138, 2), (6, 38, 3), (4, 55, 5)], float)
DATA = gaussians(200, *TRUE) + noise(200)
SOLVERS = [
    compiled.CompiledSolver(),
    *map(ModelingSolver, [GaussianSLSQPFitter(), SLSQPLSQFitter(), TRFLSQFitter(), LMLSQFitter()]),
]


def fits_of(bench, components):
    return Fits.whole(bench.spectra, np.array(components, float).reshape(1, -1, 3))


def scipy_fit(data, weight=1.0, brightness=1):
    start = (TRUE * [brightness, 1, 1]).ravel()
    return optimize.least_squares(lambda p: weight * (gaussians(200, *p.reshape(-1, 3)) - data), start)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("brightness", [1, 300])
def test_solvers_reach_scipys_minimum_with_weights_and_blanks(solver, brightness):
    weight = np.linspace(0.5, 1.5, 200)
    weight[45:48] = 0
    data = brightness * gaussians(200, *TRUE) + noise(200)
    bench = bench_of(data, solver, sd.NoiseModel(1 / np.where(weight, weight, np.nan)))
    found = bench.solve(fits_of(bench, START * [brightness, 1, 1]))
    chi2 = np.sum((weight * (gaussians(200, *found.components[0]) - data)) ** 2)
    assert chi2 == pytest.approx(2 * scipy_fit(data, weight, brightness).cost, abs=0.05)
    assert not found.stalled[0]


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_solvers_keep_to_bounds_and_limits(solver):
    bench = bench_of(gaussians(100, (10, 50, 5)), solver)
    narrow = solver.solve(
        bench.spectra, fits_of(bench, [5, 48, 2]), bench.bounds._replace(max_sigma=3.0, amplitude_factor=0.9)
    )
    np.testing.assert_allclose(narrow.components[0, 0], [9, 50, 3], atol=0.1)
    held = bench.solve(fits_of(bench, [5, 44, 4]), np.array([[[20.0, 40, 46]]]))
    assert held.components[0, 0, 1] == pytest.approx(46, abs=1e-6)


def test_our_slsqp_objective_is_astropys():
    model, channels, weights = (
        Gaussian1D(*TRUE[0]) + Gaussian1D(*TRUE[1]),
        np.arange(200.0),
        np.linspace(1, 2, 200),
    )
    ours = GaussianSLSQPFitter().objective_function(model.parameters, model, weights, channels, DATA)
    assert ours == pytest.approx(leastsquare(DATA, model, weights, channels))


def test_a_fitter_that_raises_stalls_one_fit_only():
    def broken(*_, **__):
        raise RuntimeError

    bench = bench_of(DATA, ModelingSolver(broken))
    assert bench.solve(fits_of(bench, START)).stalled.tolist() == [True]


def test_a_settled_group_keeps_every_bit():
    bench = bench_of(DATA)
    first = bench.solve(bench.solve(fits_of(bench, START)))
    np.testing.assert_array_equal(bench.solve(first).components, first.components)


def test_curved_channels_fit_the_second_derivative():
    line, curved = gaussians(100, (10, 50, 5)), abs(np.arange(100) - 50) < 5
    offset = (np.arange(100) - 50) / 5
    bench = bench_of(np.where(curved, line * (offset**2 - 1) / 25, line))
    found = compiled.CompiledSolver().solve(
        bench.spectra,
        fits_of(bench, [7, 49, 4]),
        bench.bounds._replace(amplitude_factor=9.0),
        curved=curved[None],
    )
    np.testing.assert_allclose(found.components[0, 0], [10, 50, 5], rtol=1e-4)


@pytest.mark.parametrize("correlation", [[1.0], [1, 2 / 3, 1 / 6]])
def test_errors_match_the_sandwich_covariance(correlation):
    best, bench = scipy_fit(DATA), bench_of(DATA)
    response = np.linalg.pinv(best.jac)
    covariance = response @ linalg.toeplitz(np.pad(correlation, (0, 200 - len(correlation)))) @ response.T
    errors = parameter_errors(bench.spectra, fits_of(bench, best.x), np.array(correlation))[0]
    np.testing.assert_allclose(errors[:, :3].ravel(), np.sqrt(covariance.diagonal()), rtol=1e-3)
    gradient = np.array([best.x[2], 0, best.x[0]])
    assert errors[0, 3] == pytest.approx(np.sqrt(gradient @ covariance[:3, :3] @ gradient), rel=1e-3)


def test_errors_of_twin_components_are_nan():
    bench = bench_of(gaussians(100, (10, 50, 5)))
    assert np.isnan(parameter_errors(bench.spectra, fits_of(bench, [(5, 50, 5)] * 2), np.ones(1))).all()


@pytest.mark.parametrize("seed", range(4))
def test_goodness_of_fit_matches_scipy(seed):
    data = gaussians(200, *TRUE) + noise(200, seed=seed) * (1 + 0.1 * seed)
    bench = bench_of(data)
    residual, signal = data - gaussians(200, *TRUE), bench.spectra.signal[0]
    found, n = quality.assess(bench, fits_of(bench, TRUE))[0], signal.sum()
    tests = (
        stats.kstest(residual[signal], "norm"),
        stats.normaltest(residual[signal]),
        stats.normaltest(residual),
    )
    assert found["pvalue"] == pytest.approx(min(test.pvalue for test in tests), rel=0.02)
    chi2 = np.sum(residual[signal] ** 2)
    assert found["reduced_chi2"] == pytest.approx(chi2 / (n - 9), rel=1e-5)
    assert found["aicc"] == pytest.approx(n * np.log(chi2 / n) + 18 + 180 / (n - 10), abs=1e-2)


@pytest.mark.parametrize("alpha", [2.2, 3.0])
def test_guesses_match_numpy(alpha):
    bench = bench_of(DATA)
    curvature = np.diff(ndimage.gaussian_filter1d(np.pad(DATA, 40, "symmetric"), alpha, truncate=6), 2)[
        39:-39
    ]
    spread = np.sqrt(np.mean(np.sort(curvature**2)[:100])) / 0.377
    inner = np.arange(1, 199)
    lowest = (curvature[inner] < curvature[inner - 1]) & (curvature[inner] <= curvature[inner + 1])
    means = inner[lowest & (DATA[inner] > 3) & (curvature[inner] < -3 * spread)]
    sigmas = np.sqrt(-DATA[means] / curvature[means])
    heights = np.linalg.solve(np.exp(-0.5 * ((means[:, None] - means) / sigmas) ** 2), DATA[means])
    found = guesses.derivative_guesses(bench.spectra, bench.settings, alpha, None)[0]
    assert len(means) >= 2
    np.testing.assert_allclose(found, np.column_stack([heights, means, sigmas]), rtol=2e-3)


@pytest.mark.parametrize("window", [5, 8, 13])
def test_median_filter_matches_scipy(window):
    result = np.empty((1, 200))
    guesses._filter_residual(
        DATA[None], np.ones((1, 200)), TRUE[None], np.zeros((window, 128), np.float32), np.empty(200), result
    )
    np.testing.assert_allclose(
        result[0], ndimage.median_filter(DATA - gaussians(200, *TRUE), window), atol=1e-4
    )


def test_residual_peaks_match_labelled_runs():
    bench = bench_of(DATA)
    residual = DATA - gaussians(200, *TRUE[:2])
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(residual > 0)[0])]
    (run,) = [r for r in runs if residual[r].max() > 3 and residual[r].sum() / np.sqrt(len(residual[r])) >= 5]
    ((amplitude, mean, sigma),) = peaks.residual_peaks(bench, fits_of(bench, TRUE[:2]))[0]
    assert (amplitude, mean) == pytest.approx((residual[run].max(), run.start + residual[run].argmax()))
    significance = amplitude * sigma * np.sqrt(2 * np.pi) / np.sqrt(2 * FWHM * sigma)
    assert significance == pytest.approx(residual[run].sum() / np.sqrt(len(residual[run])))


@pytest.mark.parametrize("sigma", [0.6, 1.7, 4, 11, 30])
def test_the_pyramid_sees_most_of_a_lines_power_and_no_more(sigma):
    line = gaussians(400, (1, 201, sigma))
    bench = bench_of(10 * line / np.linalg.norm(line), method="extended")
    empty = Fits.whole(bench.spectra, batch.no_components(1))
    offset = 1.4 * np.log(sigma / 3)
    seen, unseen = (
        filters.matched_peaks(bench, empty, np.array([power + offset]), 1e9)[0] for power in (80.0, 106.0)
    )
    assert len(seen) == 1 and abs(seen[0, 1] - 201) <= max(sigma, 1)
    assert np.isnan(unseen).all()


def test_distortion_is_the_projection_on_hermite_functions():
    bench, offset = bench_of(DATA), (np.arange(200) - 140) / 3
    templates = [np.polynomial.Hermite.basis(order)(offset) * np.exp(-0.5 * offset**2) for order in (3, 4)]
    expected = [
        template @ (DATA - gaussians(200, *TRUE)) / np.linalg.norm(template) for template in templates
    ]
    np.testing.assert_allclose(filters.distortion(bench, fits_of(bench, TRUE))[0, 2], expected, atol=0.01)


def test_benefit_scales_chi2_by_the_variance_of_the_change():
    correlation = np.array([1, 2 / 3, 1 / 6])
    bench = bench_of(DATA, model=sd.NoiseModel(np.ones(200), correlation), method="extended", error_floor=0)
    old, new = fits_of(bench, TRUE[:2]), fits_of(bench, TRUE)
    judge, change = Judge.alone(bench, old), gaussians(200, TRUE[2])
    fall = np.sum((DATA - gaussians(200, *TRUE[:2])) ** 2 - (DATA - gaussians(200, *TRUE)) ** 2)
    variance = change @ linalg.toeplitz(np.pad(correlation, (0, 197))) @ change / (change @ change)
    assert judge.benefit(old, new)[0] == pytest.approx(fall / variance - judge.prices(new)[0, 2], rel=1e-4)


def test_sorting_blending_and_cutting_match_numpy():
    rng = np.random.default_rng(1)
    components = rng.uniform([1, 0, 1], [9, 400, 9], (30, 7, 3))
    components[rng.random((30, 7)) < 0.3] = np.nan
    ordered = batch.tidy(components)
    np.testing.assert_array_equal(ordered[..., 1], np.sort(components[..., 1])[:, : ordered.shape[1]])
    mean, sigma = ordered[..., 1], ordered[..., 2]
    close = abs(mean[:, None] - mean[..., None]) < 0.85 * FWHM * np.minimum(sigma[:, None], sigma[..., None])
    np.testing.assert_array_equal(shapes.blended(ordered, 0.85), close.sum(axis=2) > 1)
    whole = Fits(np.arange(30), ordered, np.tile([0, 400], (30, 1)))
    parents, parts = pieces.cut(whole)
    assert (
        len(parts) > 45
        and (np.bincount(parents, np.diff(parts.windows)[:, 0])[whole.counts > 0] == 400).all()
    )
    np.testing.assert_array_equal(pieces.join(parents, parts, whole).components, ordered)


def test_f1_matches_one_to_one():
    truth = np.array([[(5, 50, 4), (5, 100, 4), (5, 150, 4)]], float)
    found = np.array([[(5, 48, 4), (5, 52, 4), (5, 100, 11), (60, 150, 4), (5, 155, 4)]], float)
    assert training.f1_score(found, truth) == 2 * 1 / 8
