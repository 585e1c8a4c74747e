"""The options that each call accepts and cannot use. One that is given singly draws a warning.

``settings=`` draws none, since one `Settings` serves every call. Nor does a setting that a result hands
on to its later stages.
"""

from ..settings.keywords import KEYWORDS

_EVERY = {*KEYWORDS, "fitter"}
_AVERAGE_NOISE = {"n_spectra_rms", "rms_from_data", "average_rms"}
_NOISE = {"method", "absorption", "baseline", "mask_out_ranges", "random_seed", "p_limit", "pad_channels"}
_NOISE |= _AVERAGE_NOISE
_INTERVALS = {"snr", "significance", "snr_noise_spike", "signal_mask", "min_channels"}
_SAMPLING = {"n_spectra", "order", "training_rchi2_limit", "use_all"}
_TRAINING = _SAMPLING | {"alpha1_initial", "alpha2_initial"}
_GUESSES = {"alpha1", "alpha2", "smoothing", "two_phase_decomposition", "snr_thresh", "snr2_thresh"}
_NEIGHBOURS = {name for name, keyword in KEYWORDS.items() if keyword.metadata["section"] == "spatial fitting"}
_NEIGHBOURS -= {
    "rchi2_limit",
    *(f"flag_{name}" for name in ("blended", "neg_res_peak", "rchi2", "residual", "broad")),
}
_NEIGHBOURS |= {"coherence", "refit_rchi2", "refit_residual", "refit_ncomps"}
_SEARCH = {name for name in KEYWORDS if "refit" in name} | {"error_floor", "max_ncomps", "snr_fit"}
_SEARCH |= {"use_all_neighbors", "exclude_flagged", "fwhm_separation"}

_BY_NOISE = _EVERY - _NOISE - {"main_beam_efficiency"}
_BY_MOMENT_MASK = _EVERY - _NOISE | {"method", "p_limit", "pad_channels"}
_BY_TRAINING_SET = _NEIGHBOURS | {"alpha1", "alpha2", "false_alarm", "error_floor"}
_BY_TRAIN = _BY_TRAINING_SET | {"main_beam_efficiency", "vel_unit", "response"}
_BY_TRAIN |= {"refit_blended", "refit_broad", "refit_neg_res_peak"}
BY_CALL: dict[str, set[str]] = {
    "noise": _BY_NOISE,
    "signal": _EVERY - _NOISE - _INTERVALS,
    "spikes": _EVERY - _NOISE - {"snr_noise_spike"},
    "moment_mask": _BY_MOMENT_MASK,
    "flux": _BY_MOMENT_MASK | {"baseline"},
    "training_set": _BY_TRAINING_SET,
    "train": _BY_TRAIN,
    "train_on_a_set": _BY_TRAIN | _SAMPLING | {"fitter", "region", "checkpoint"},
    "decompose": set(),
    "spectrum": _NEIGHBOURS,
    "decompose_with": _TRAINING | _GUESSES,
    "spectra together": _TRAINING | _GUESSES | _NEIGHBOURS,
    "refit_spatial": _TRAINING,
    "flag": _TRAINING | _GUESSES | _SEARCH | {"region"},
}

# Whatever the call.
WITH_NOISE_GIVEN = _AVERAGE_NOISE | {"p_limit"}
WITH_ALPHA_GIVEN = _TRAINING
WITHOUT_GUESSES = _TRAINING | _GUESSES  # Other profiles start from matched filters.
