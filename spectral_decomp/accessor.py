"""``cube.gpp`` and ``spectrum.gpp``. Each method forwards to one function.

The imports are inside the methods, so that importing the package loads neither numba nor matplotlib.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from astropy.table import QTable
from astropy.units import Quantity
from spectral_cube import BooleanArrayMask, DaskSpectralCube, Projection, StokesSpectralCube
from spectral_cube.lower_dimensional_structures import BaseOneDSpectrum
from spectral_cube.spectral_cube import BaseSpectralCube

from .exceptions import warn
from .results.decomposition import Decomposition
from .results.training import Training

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CubeAccessor:
    """``cube.gpp``: the methods that importing `spectral_decomp` adds to every spectral cube.

    Wherever a method takes ``**options``, these are any :ref:`settings <settings>`, singly or as
    ``settings=``, and the :ref:`options <options>` ``fitter``, ``noise``, ``region``, ``workers``,
    ``scheduler``, ``checkpoint`` and ``progress``.

    Examples
    --------
    >>> fit = cube.gpp.refit_spatial(cube.gpp.decompose(alpha1=2, alpha2=5))
    """

    __slots__ = ("_cube",)

    def __init__(self, cube: BaseSpectralCube) -> None:
        self._cube = cube

    def noise(self, **options: Any) -> Projection:
        """Map the rms noise of each spectrum.

        Parameters
        ----------
        **options
            With ``method="gausspy+"``, the estimate is the paper's.

        Returns
        -------
        Projection

        Examples
        --------
        >>> cube.gpp.noise().unit
        Unit("K")
        """
        from .pipeline.noise import noise_map

        return noise_map(self._cube, options)

    def signal_mask(self, **options: Any) -> BooleanArrayMask:
        """Find the signal intervals, on which the goodness of fit is judged.

        Parameters
        ----------
        **options
            Chiefly ``snr``, ``significance``, ``pad_channels`` and ``min_channels``.

        Returns
        -------
        BooleanArrayMask
            True within the intervals, and nowhere in a spectrum without signal.

        Examples
        --------
        >>> signal = cube.with_mask(cube.gpp.signal_mask())
        """
        from .pipeline.masks import channel_mask

        return channel_mask(self._cube, "signal", options)

    def spike_mask(self, **options: Any) -> BooleanArrayMask:
        """Find the negative noise spikes.

        Parameters
        ----------
        **options
            Chiefly ``snr_noise_spike``.

        Returns
        -------
        BooleanArrayMask
            True on the spikes.

        Examples
        --------
        >>> clean = cube.with_mask(~cube.gpp.spike_mask())
        """
        from .pipeline.masks import channel_mask

        return channel_mask(self._cube, "spikes", options)

    def training_set(self, **options: Any) -> Decomposition:
        """Fit a seeded sample of spectra from their local maxima, to train on.

        Parameters
        ----------
        **options
            Chiefly ``n_spectra``, ``order`` and ``random_seed``.

        Returns
        -------
        Decomposition
            Of the sampled spectra that qualify.

        Examples
        --------
        >>> sample = cube.gpp.training_set(n_spectra=10)
        """
        from .pipeline.training import training_set

        return training_set(self._cube, options)

    def train(self, training_set: Decomposition | None = None, **options: Any) -> Training:
        """Find the smoothing parameters whose guesses best match a training set.

        Parameters
        ----------
        training_set : Decomposition, optional
            By default, that of `training_set`.
        **options
            With ``two_phase_decomposition=False``, only ``alpha1`` is trained.

        Returns
        -------
        Training

        Examples
        --------
        >>> cube.gpp.train(n_spectra=10).f1 > 0.5
        True
        """
        from .pipeline.training import train

        return train(self._cube, training_set, options)

    def decompose(self, *, guesses: Any = None, **options: Any) -> Decomposition:
        """Decompose each spectrum on its own. Without ``alpha1``, train first.

        Parameters
        ----------
        guesses : Table or Decomposition, optional
            Components to start from, with our columns or GaussPy+'s, on the same pixel grid.
        **options
            None is needed.

        Returns
        -------
        Decomposition

        Examples
        --------
        >>> fit = cube.gpp.decompose(method="gausspy+", alpha1=2.89, alpha2=6.65)
        """
        from .pipeline.decompose import decompose

        return decompose(self._cube, guesses, options)

    def refit_spatial(
        self, fit: Decomposition | None = None, *, phases: Sequence[int] = (1, 2), **options: Any
    ) -> Decomposition:
        """Refit spectra with the help of their neighbours.

        Parameters
        ----------
        fit : Decomposition, optional
            A result for this cube, whose settings and noise are inherited. By default, the cube is
            decomposed first.
        phases : sequence of {1, 2}
            The paper's phases to run. The extended method then weighs the neighbours' evidence.
        **options
            Changes to the inherited settings. Outside a ``region``, fits stay as they are.

        Returns
        -------
        Decomposition

        Examples
        --------
        >>> coherent = cube.gpp.refit_spatial(fit)
        """
        from .pipeline.spatial import refit_spatial

        return refit_spatial(self._cube, fit, phases, options)

    def flag(self, fit: Decomposition, **options: Any) -> Decomposition:
        """Recompute the flags, those that compare neighbours too, and refit nothing.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        **options
            Changes to its settings.

        Returns
        -------
        Decomposition

        Examples
        --------
        >>> flagged = cube.gpp.flag(fit, flag_rchi2=True)
        """
        from .pipeline.spatial import flag

        return flag(self._cube, fit, options)

    def residual(self, fit: Decomposition) -> DaskSpectralCube:
        """Give the data less the model as a lazy cube, computed and written a tile at a time.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.

        Returns
        -------
        DaskSpectralCube

        Examples
        --------
        >>> cube.gpp.residual(fit).write("residual.fits")
        """
        from .pipeline.residual import residual

        return residual(self._cube, fit)

    def moment_mask(
        self,
        *,
        spatial_fwhm: Any = None,
        spectral_fwhm: Any = 2.0,
        threshold: float = 5.0,
        grow: float = 1.0,
        **options: Any,
    ) -> BooleanArrayMask:
        """Mask the emission by moment masking (Dame 2011).

        Parameters
        ----------
        spatial_fwhm : float, Quantity or Beam, optional
            The smoothing kernel, in pixels or as an angle. By default twice the beam, or 4 pixels
            if there is no beam.
        spectral_fwhm : float or Quantity
            The same along the spectrum, in channels.
        threshold : float
            The least value to keep, in units of the smoothed cube's noise.
        grow : float
            How far to widen the mask, in units of the kernels' half width at half maximum.
        **options
            Chiefly ``noise`` and ``region``.

        Returns
        -------
        BooleanArrayMask

        Examples
        --------
        >>> emission = cube.with_mask(cube.gpp.moment_mask()).moment0()
        """
        from .pipeline.moment_mask import MaskRecipe, moment_mask

        return moment_mask(self._cube, MaskRecipe(spatial_fwhm, spectral_fwhm, threshold, grow), options)

    def flux_maps(self, fit: Decomposition, **options: Any) -> dict[str, Projection]:
        """Map the integrated intensity by each of the methods of `compare_flux`.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        **options
            Those of `moment_mask`.

        Returns
        -------
        dict of Projection
            With the keys ``sum``, ``clip_3sigma``, ``clip_5sigma``, ``moment_mask``, ``model``,
            ``model_in_mask``, and ``residual``, which is ``moment_mask`` less ``model_in_mask``.

        Examples
        --------
        >>> cube.gpp.flux_maps(fit)["residual"].unit
        Unit("K km / s")
        """
        from .pipeline.flux import flux_maps

        return flux_maps(self._cube, fit, options)

    def compare_flux(self, fit: Decomposition, *, contour: Any = None, **options: Any) -> QTable:
        """Tabulate the flux of the plain sum, of clipping, of the moment mask and of the model.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        contour : float or Quantity, optional
            A level of the moment-masked map, inside which the flux is also summed.
        **options
            Those of `moment_mask`.

        Returns
        -------
        QTable
            For each ``method``, the ``flux`` summed over pixels and its ``fraction`` of the moment
            mask's; with a contour, also ``flux_in_contour`` and ``fraction_in_contour``.

        Examples
        --------
        >>> cube.gpp.compare_flux(fit)["method"].tolist()
        ['sum', 'clip_3sigma', 'clip_5sigma', 'moment_mask', 'model', 'model_in_mask']
        """
        from .pipeline.flux import flux_maps, flux_table

        return flux_table(flux_maps(self._cube, fit, options), contour)

    def plot_spectra(
        self,
        fit: Decomposition,
        x: int | None = None,
        y: int | None = None,
        *,
        size: int = 1,
        region: Any = None,
        which: str = "random",
        n: int = 9,
        seed: int = 0,
    ) -> "Figure":
        """Plot spectra with their components, residual, signal intervals, spikes and flags.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        x, y : int, optional
            One pixel, or the centre of a block. Without them, pixels are chosen by `which`.
        size : int
            The side of the block.
        region : region, list or path, optional
            Where to choose from.
        which : {"random", "worst", "brightest"}
            A sample of the spectra with components, or those of greatest reduced chi-square or S/N.
        n, seed : int
            How many to choose, and the seed of the sample.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = cube.gpp.plot_spectra(fit, which="worst", n=2)
        """
        from .pipeline.inspection import Inspection
        from .plotting.spectra import block_of, chosen, plot_spectra

        inspection = Inspection.of(self._cube, fit)
        if x is None and y is None:
            return plot_spectra(inspection, chosen(inspection.contents, region, which, n, seed))
        return plot_spectra(inspection, block_of(inspection.contents, x, y, size))

    def plot_summary(self, fit: Decomposition, **options: Any) -> "Figure":
        """Plot one page of maps, histograms and recovered flux.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        **options
            Those of `moment_mask`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = cube.gpp.plot_summary(fit)
        """
        from .plotting.overview import plot_summary

        return plot_summary(fit, self.flux_maps(fit, **options))

    def plot_position_velocity(
        self, fit: Decomposition, *, x: int | None = None, y: int | None = None
    ) -> "Figure":
        """Plot the components over a slice of the data.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.
        x, y : int, optional
            The column or the row of the map. By default, the row with the most components.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = cube.gpp.plot_position_velocity(fit, y=3)
        """
        from .pipeline.inspection import Inspection
        from .plotting.position_velocity import plot_position_velocity

        return plot_position_velocity(Inspection.of(self._cube, fit), x, y)

    def plot_training(self, training: Training) -> "Figure":
        """Plot the F1 score of every pair of smoothing parameters that was tried.

        Parameters
        ----------
        training : Training
            The result of `train`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = cube.gpp.plot_training(cube.gpp.train(n_spectra=10))
        """
        from .plotting.training import plot_training

        return plot_training(training)

    def explore(self, fit: Decomposition) -> "Figure":
        """Show a map on which a click or an arrow key chooses the spectrum beside it.

        Parameters
        ----------
        fit : Decomposition
            A result for this cube.

        Returns
        -------
        matplotlib.figure.Figure
            Interactive with any interactive backend, after ``matplotlib.pyplot.show()``.

        Examples
        --------
        >>> figure = cube.gpp.explore(fit)
        """
        from .pipeline.inspection import Inspection
        from .plotting.explorer import explore

        return explore(Inspection.of(self._cube, fit))


class SpectrumAccessor:
    """``spectrum.gpp``: the methods of a ``OneDSpectrum``. They honour its mask.

    Examples
    --------
    >>> model = cube[:, 2, 4].gpp.decompose().model()
    """

    __slots__ = ("_spectrum",)

    def __init__(self, spectrum: BaseOneDSpectrum) -> None:
        self._spectrum = spectrum

    def noise(self, **options: Any) -> Quantity:
        """Measure the rms noise.

        Parameters
        ----------
        **options
            As for `CubeAccessor.noise`.

        Returns
        -------
        Quantity

        Examples
        --------
        >>> cube[:, 2, 4].gpp.noise().unit
        Unit("K")
        """
        from .pipeline.spectrum import spectrum_noise

        return spectrum_noise(self._spectrum, options)

    def decompose(self, **options: Any) -> Decomposition:
        """Decompose the spectrum.

        Parameters
        ----------
        **options
            As for `CubeAccessor.decompose`.

        Returns
        -------
        Decomposition

        Examples
        --------
        >>> table = cube[:, 2, 4].gpp.decompose().table
        """
        return decompose_spectrum(self._spectrum, **options)

    def plot_spectra(self, fit: Decomposition) -> "Figure":
        """Plot the spectrum with its components and residual.

        Parameters
        ----------
        fit : Decomposition
            A result for this spectrum.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> spectrum = cube[:, 2, 4]
        >>> figure = spectrum.gpp.plot_spectra(spectrum.gpp.decompose())
        """
        from .pipeline.inspection import Inspection
        from .plotting.spectra import block_of, plot_spectra

        inspection = Inspection.of(self._spectrum, fit)
        return plot_spectra(inspection, block_of(inspection.contents, 0, 0, 1))


def decompose_spectrum(
    values: Any, axis: Any = None, *, guesses: Any = None, **options: Any
) -> Decomposition:
    """Decompose one spectrum.

    Parameters
    ----------
    values : array-like or Quantity
        The brightness in each channel. NaN and masked values are ignored.
    axis : array-like or Quantity, optional
        The position of each channel. By default, its number.
    guesses : Table, optional
        Components to start from.
    **options
        As for `CubeAccessor.decompose`.

    Returns
    -------
    Decomposition
        Its ``table`` has no sky position, and its ``model()`` needs no pixel.

    Examples
    --------
    >>> velocity = np.linspace(-20, 20, 200)
    >>> values = 3 * np.exp(-0.5 * (velocity - 4) ** 2) + np.random.default_rng(1).normal(0, 0.1, 200)
    >>> fit = decompose_spectrum(values * u.K, velocity * u.km / u.s)
    >>> fit.table["mean"].round(1)
    <Quantity [4.] km / s>
    """
    from .pipeline import spectrum

    return spectrum.decompose_spectrum(values, axis, guesses, options)


def _refuse_stokes(_: StokesSpectralCube) -> None:
    # An AttributeError would lose its text in StokesSpectralCube.__getattr__.
    raise TypeError("A StokesSpectralCube holds several cubes. Choose one, as in stokes.I.gpp.")


class _Descriptor:
    """Builds a new accessor on each access: a cached one would follow a copy of the cube."""

    def __init__(self, accessor: Callable[[Any], Any]) -> None:
        self.accessor = accessor

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self.accessor if instance is None else self.accessor(instance)


def attach() -> None:
    accessors = {
        BaseSpectralCube: CubeAccessor,
        BaseOneDSpectrum: SpectrumAccessor,
        StokesSpectralCube: _refuse_stokes,
    }
    for owner, accessor in accessors.items():
        if hasattr(owner, "gpp") and not getattr(owner.gpp, "__module__", "").startswith(__package__):
            warn(f"{owner.__name__}.gpp was already defined, and spectral_decomp has replaced it.")
        owner.gpp = _Descriptor(accessor)
