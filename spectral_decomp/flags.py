"""Quality flags, each defined once."""

import enum
from typing import Any

import numpy as np


class Flag(enum.IntFlag):
    """The bits of the ``flags`` column and map.

    A component carries its own bits and those of its spectrum. A pixel of the map carries the bits
    of its spectrum and of all its components.

    Examples
    --------
    >>> Flag.BLENDED.is_set([0, 1, 5])
    array([False,  True,  True])
    >>> [flag.name for flag in Flag(5)]
    ['BLENDED', 'BROAD']
    """

    BLENDED = 1
    NEGATIVE_RESIDUAL = 2
    BROAD = 4
    RESIDUAL = 8
    HIGH_CHI2 = 16
    NCOMPS = 32
    CENTROID = 64
    WORK_LIMIT = 128
    UNDETERMINED_ERROR = 256
    AT_LIMIT = 512
    FROM_NEIGHBOURS = 1024
    BASELINE = 2048
    ABSORPTION = 4096
    AVERAGE_NOISE = 8192
    UNDETERMINED_TAU = 16384
    THICK_AND_THIN = 32768
    SATURATED = 65536
    PAST_BAND = 131072
    UNSEEN = 262144
    T_KIN_EXTRAPOLATED = 524288
    TEX_ABOVE_T_ROT = 1048576
    ON_SATELLITE = 2097152
    EDITED = 4194304

    def is_set(self, flags: Any) -> np.ndarray:
        """Tell where any of these bits is set.

        Parameters
        ----------
        flags : array-like
            A ``flags`` column or map. NaN counts as no flag.

        Returns
        -------
        numpy.ndarray of bool
        """
        return np.nan_to_num(np.asarray(flags)).astype(np.int64) & int(self) != 0


COMPONENT_FLAGS = {
    Flag.BLENDED: "Closer to another component than ``separation_factor`` times the smaller FWHM.",
    Flag.NEGATIVE_RESIDUAL: "The broadest component over a significant dip in the residual.",
    Flag.BROAD: "Over ``fwhm_factor`` times as wide as the next (or, in the paper, as the neighbours').",
    Flag.UNDETERMINED_ERROR: "The data do not determine one of its errors, which is NaN.",
    Flag.AT_LIMIT: "A parameter rests on a limit: the band's edge, a width limit or the largest amplitude.",
    Flag.FROM_NEIGHBOURS: "Too weak or too blended to stand alone; kept because the neighbours show it too.",
    Flag.UNDETERMINED_TAU: "``tau`` is under twice its error or at a limit: ``tau_err`` and ``tex`` are NaN.",
    Flag.THICK_AND_THIN: "One of a blended pair with ``tau`` over 15 and under 0.3: probably a misfit.",
    Flag.ON_SATELLITE: "It lies on a satellite of a line three times as bright: perhaps an anomaly of that.",
    Flag.SATURATED: "An absorber under which no light is detected, so that ``tau`` is a lower limit.",
    Flag.PAST_BAND: "Over a tenth of its area lies outside the band, so ``integral`` is an extrapolation.",
    Flag.UNSEEN: "Fitted from other cubes; this one has no data under it, so its brightness is NaN.",
}

SPECTRUM_FLAGS = {
    Flag.RESIDUAL: "The residual fails a normality test at ``min_pvalue``.",
    Flag.HIGH_CHI2: "The reduced chi-square exceeds ``rchi2_limit``. Only with ``flag_rchi2``.",
    Flag.NCOMPS: "The count differs from the neighbours'; by default, in lines too strong to miss.",
    Flag.CENTROID: "It lacks a centroid of the neighbours'; by default, a strong one that nearly all have.",
    Flag.WORK_LIMIT: "The solver or the search reached its bound on work before it converged.",
    Flag.BASELINE: "The spectrum lies off zero, even after any baseline that was fitted.",
    Flag.ABSORPTION: "A strong feature of the wrong sign, such as a spike or a sidelobe, was masked.",
    Flag.EDITED: "``refit`` has replaced its fit, which ``refit_spatial`` then leaves as it is.",
    Flag.AVERAGE_NOISE: "The spectrum's own noise could not be measured, so the cube's average was used.",
}

AMMONIA_FLAGS = {
    Flag.T_KIN_EXTRAPOLATED: "``t_kin`` is above 40 K, where its relation fails. Above 100 K it is NaN.",
    Flag.TEX_ABOVE_T_ROT: "``tex`` of (1,1) exceeds ``t_rot``, so ``tau`` is probably too low.",
}

SPECTRUM_BITS = sum(int(flag) for flag in SPECTRUM_FLAGS)


def bit(flag: Flag, where: np.ndarray | np.bool_) -> np.ndarray:
    return np.asarray(where) * np.int32(flag)
