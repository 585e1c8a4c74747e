"""What the table says of lines that have an opacity: hyperfine and thick lines, and absorbers."""

import math

import astropy.units as u
import numpy as np
from astropy.constants import h, k_B

from ..constants import SIGNIFICANCE_SCALE
from ..fitting.noise_model import whitened_modes
from ..flags import Flag
from .contents import Contents

BACKGROUND = 2.73  # K
LINE_COLUMNS = {
    "tau": "Total opacity of all the transitions",
    "tau_err": "One-sigma error of tau; NaN if the data do not determine tau",
}
KELVIN_COLUMNS = {
    "tex": "Excitation temperature of gas that fills the beam; NaN if the data do not determine tau",
    "tex_err": "One-sigma error of tex",
}
ABSORBER_COLUMNS = {
    "amplitude": "Depth that the absorber would have alone: the continuum times 1 - exp(-tau)",
    "integral": "Integral of the opacity",
    "tau": "Peak opacity; a lower limit if it is flagged as saturated",
    "tau_err": "One-sigma error of tau",
}
Columns = dict[str, np.ndarray]


def meanings(contents: Contents) -> dict[str, str]:
    if contents.continuum:
        return ABSORBER_COLUMNS
    if not contents.settings.line:
        return {}
    return LINE_COLUMNS | (KELVIN_COLUMNS if all(_kelvin_scales(contents)) else {})


def columns(contents: Contents, found: np.ndarray, gaussian: Columns, derived: np.ndarray) -> Columns:
    """Those that are added to a Gaussian's columns, or take their place. `derived` is the profile's."""
    if not meanings(contents):
        return {}
    own = (
        _of_absorbers(contents, found, gaussian)
        if contents.continuum
        else _of_lines(contents, found, gaussian, derived)
    )
    snr = own["amplitude"] / gaussian["rms"]
    return own | {"snr": snr, "significance": SIGNIFICANCE_SCALE * snr * np.sqrt(found["sigma"])}


def _of_lines(contents: Contents, found: np.ndarray, gaussian: Columns, derived: np.ndarray) -> Columns:
    rms, errors = gaussian["rms"], found["errors"].T.astype(float)
    _, peak, source = derived * rms
    known = np.where(Flag.UNDETERMINED_TAU.is_set(found["flags"]), np.nan, 1.0)
    own = {
        "amplitude": peak,
        "amplitude_err": errors[-2] * rms,
        "tau_err": gaussian["tau_err"] * known,
    }
    kelvin, quantum = _kelvin_scales(contents)
    if kelvin and quantum:
        radiation = kelvin * source * known + quantum / math.expm1(quantum / BACKGROUND)
        radiation[radiation <= 0] = np.nan  # A negative line, which a joint fit allows.
        own["tex"] = tex = quantum / np.log1p(quantum / radiation)
        own["tex_err"] = kelvin * errors[-1] * rms * tex**2 / (radiation * (radiation + quantum))
    return own


def _kelvin_scales(contents: Contents) -> tuple[float, float]:
    """The kelvins in the cube's unit, and in h nu / k. Either is 0 if it is unknown."""
    frame, frequency = contents.frame, contents.placement.frequency
    if not frequency and frame.axis.unit.is_equivalent(u.Hz, u.spectral()):
        frequency = float(np.median(frame.axis.converted(u.Hz).values))
    return frame.kelvin_per(frame.unit, frequency), float((h / k_B).value) * frequency


def _of_absorbers(contents: Contents, found: np.ndarray, gaussian: Columns) -> Columns:
    assert contents.continuum is not None
    pixels, rms = (gaussian["y"], gaussian["x"]), gaussian["rms"]
    units, channels = (
        contents.units[pixels],
        found["mean"].round().astype(int).clip(0, len(contents.frame.axis) - 1),
    )
    whole = np.broadcast_to(contents.continuum.values, (*contents.frame.shape, len(contents.frame.axis)))
    behind = contents.frame.calibrated(whole[*pixels, channels])
    modes = whitened_modes(contents.noise_model).T[channels]
    behind = behind - rms * (contents.baseline[pixels] * modes).sum(axis=1)
    tau, error = found["snr"] * units, found["errors"][:, 0] * units
    return {
        "amplitude": -behind * np.expm1(-tau),
        "amplitude_err": behind * np.exp(-tau) * error,
        **{name: gaussian[name] * units / rms for name in ("integral", "integral_err")},
        "tau": tau,
        "tau_err": error,
    }
