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
