"""The types of the public methods' options. `Settings` holds their defaults and meanings."""

import enum
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Final, Literal, TypedDict

from astropy.units import Quantity, UnitBase

from ..settings import Settings
from ..settings.lines import HyperfineLine
from ..settings.shapes import LineShape


class NotGiven(enum.Enum):
    """The default of an option, which leaves it to ``settings=``, the earlier fit, or the package."""

    NOT_GIVEN = enum.auto()

    def __repr__(self) -> str:
        return "<not given>"


NOT_GIVEN: Final = NotGiven.NOT_GIVEN

Method = Literal["gausspy", "gausspy+", "extended"] | NotGiven
Preset = Literal["co", "hi", "optically_thick"] | NotGiven
SomeSettings = Settings | NotGiven | None
Workers = int | NotGiven | None
Folder = str | PathLike | NotGiven | None
Switch = bool | NotGiven


class Keywords(TypedDict, total=False):
    """The settings that no signature spells out."""

    false_alarm: float
    error_floor: float
    line: str | HyperfineLine | LineShape | list | None  # Lists are for `decompose_with`.
    fixed: Mapping[str, Any] | str | None
    bounds: Mapping[str, Any] | str | None
    absorption: bool | list
    continuum: Any  # An input, like the noise.
    baseline: Literal["auto"] | int | list | None
    coherence: Literal["auto"] | bool
    adapt_lines: bool
    response: float | Quantity | list | None
    snr: float
    significance: float
    min_fwhm: float | Quantity
    max_fwhm: float | Quantity | None
    max_ncomps: int | None
    separation_factor: float
    fwhm_factor: float
    min_pvalue: float
    two_phase_decomposition: bool
    refit_blended: bool
    refit_broad: bool
    refit_neg_res_peak: bool
    refit_rchi2: bool
    refit_residual: bool
    refit_ncomps: bool
    p_limit: float
    snr_noise_spike: float
    signal_mask: bool
    pad_channels: float | Quantity
    min_channels: float | Quantity
    mask_out_ranges: Sequence[Any]
    random_seed: int
    main_beam_efficiency: float | list | None
    vel_unit: str | UnitBase
    n_spectra_rms: int
    rms_from_data: bool
    average_rms: float | Quantity | None
    n_spectra: int
    order: float | Quantity
    training_rchi2_limit: float
    use_all: bool
    alpha1_initial: float | None
    alpha2_initial: float | None
    smoothing: Literal["gaussian", "total_variation"]
    alpha1: float | Quantity | None
    alpha2: float | Quantity | None
    snr_thresh: float | None
    snr2_thresh: float | None
    snr_fit: float | None
    snr_negative: float | None
    max_amp_factor: float
    exclude_means_outside_channel_range: bool
    flag_blended: bool
    flag_neg_res_peak: bool
    flag_rchi2: bool
    flag_residual: bool
    flag_broad: bool
    flag_ncomps: bool
    rchi2_limit: float | None
    rchi2_limit_refit: float | None
    fwhm_factor_refit: float | None
    broad_neighbor_fraction: float
    max_diff_comps: int
    max_jump_comps: int
    n_max_jump_comps: int
    mean_separation: float | Quantity
    fwhm_separation: float | Quantity
    use_all_neighbors: bool
    exclude_flagged: bool
    weight_factor: float
    min_weight: float
    max_refitting_iteration: int


class MaskKeywords(Keywords, total=False):
    """With those of ``moment_mask``."""

    spatial_fwhm: Any
    spectral_fwhm: Any
    threshold: float
    grow: float


def given(arguments: dict[str, Any], *own: str) -> dict[str, Any]:
    """The options that the caller gave, from a method's `locals()` before any other name joins them."""
    named = {name: value for name, value in arguments.items() if name not in ("self", "keywords", *own)}
    return {name: value for name, value in (named | arguments["keywords"]).items() if value is not NOT_GIVEN}
