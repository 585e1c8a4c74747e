"""``cube.gpp``: noise, decomposition and flux."""

from collections.abc import Sequence
from typing import Any

from astropy.table import QTable
from spectral_cube import BooleanArrayMask, DaskSpectralCube, Projection

from ..results.decomposition import Decomposition
from ..results.training import Training
from .figures import FigureMethods


class CubeAccessor(FigureMethods):
    """``cube.gpp``: the methods that importing `spectral_decomp` adds to every spectral cube.

    Wherever a method takes ``**options``, these are any :ref:`settings <settings>`, singly or as
    ``settings=``, and the :ref:`options <options>` ``fitter``, ``noise``, ``region``, ``workers``,
    ``scheduler``, ``checkpoint`` and ``progress``.

    Examples
    --------
    >>> fit = cube.gpp.refit_spatial(cube.gpp.decompose(alpha1=2, alpha2=5))
    """

    __slots__ = ()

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
        from ..pipeline.noise import noise_map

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
        from ..pipeline.masks import channel_mask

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
        from ..pipeline.masks import channel_mask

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
        from ..pipeline.training import training_set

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
        from ..pipeline.training import train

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
        from ..pipeline.decompose import decompose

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
        from ..pipeline.spatial import refit_spatial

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
        from ..pipeline.spatial import flag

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
        from ..pipeline.residual import residual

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
        from ..pipeline.moment_mask import MaskRecipe, moment_mask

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
        from ..pipeline.flux import flux_maps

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
        from ..pipeline.flux import flux_maps, flux_table

        return flux_table(flux_maps(self._cube, fit, options), contour)
