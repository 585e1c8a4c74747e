"""The table of components, in the cube's own units."""

import math
import threading
from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..constants import FWHM_PER_SIGMA, SIGNIFICANCE_SCALE
from ..cubes.axis import SpectralAxis
from ..flags import SPECTRUM_BITS, Flag
from . import opacity
from .contents import Contents
from .rendering import lines_of

RELIABLE = 0.9  # The reliability under which a component is called doubtful.
_ROWS_AT_ONCE = 100_000
_LATEST = threading.local()
_BRIGHTNESS = ("amplitude", "integral", "snr", "significance", "tau", "tex")

COLUMNS = {
    "x": "Pixel column, from 0",
    "y": "Pixel row, from 0",
    "component": "Number within the pixel, from 0, by rising mean",
    "coord": "Sky position of the pixel; absent for a lone spectrum",
    "amplitude": "Peak brightness",
    "amplitude_err": "One-sigma error of the amplitude",
    "mean": "Centre on the spectral axis",
    "mean_err": "One-sigma error of the mean",
    "stddev": "Standard deviation",
    "stddev_err": "One-sigma error of the standard deviation",
    "stddev_deconvolved": "The same, net of the spectrometer's response; NaN if the line is no wider",
    "stddev_deconvolved_err": "One-sigma error of stddev_deconvolved",
    "fwhm": "Full width at half maximum",
    "fwhm_err": "One-sigma error of the FWHM",
    "integral": "Area under the whole line, with any part of it outside the band",
    "integral_err": "One-sigma error of the integral, from the full covariance",
    "mean_channel": "Centre in channels, from 0",
    "fwhm_channels": "FWHM in channels",
    "rms": "Noise of the spectrum",
    "snr": "Amplitude over rms",
    "significance": "Area over the noise within one FWHM of the mean (Riener et al. 2019)",
    "flags": "Sum of the Flag bits of the component and of its spectrum",
}


COHERENT_COLUMNS = {
    "neighbour_weight": "Share of the mean's precision that came from other pixels, from 0 to 1"
}
RELIABILITY_COLUMNS = {
    "reliability": "Chance that a second observation of the same depth gives this component again"
}


def column_meanings(contents: Contents) -> dict[str, str]:
    meanings = COLUMNS | (COHERENT_COLUMNS if contents.informed else {})
    for name, meaning, *_ in contents.profile.extras:
        meanings |= {name: meaning, f"{name}_err": f"One-sigma error of {name}"}
    return meanings | opacity.meanings(contents) | (RELIABILITY_COLUMNS if contents.has_reliability else {})


def column_units(contents: Contents) -> dict[str, u.UnitBase]:
    brightness, spectral = contents.frame.unit, contents.frame.axis.unit
    units = {
        "amplitude": brightness,
        "mean": spectral,
        "stddev": spectral,
        "stddev_deconvolved": spectral,
        "fwhm": spectral,
        "integral": spectral if contents.continuum else brightness * spectral,
        "tex": u.K,
    }
    return {**units, **{f"{name}_err": unit for name, unit in units.items()}, "rms": brightness}


def bare_columns(
    contents: Contents, rows: np.ndarray, axis: SpectralAxis | None = None
) -> dict[str, np.ndarray]:
    """Some rows of every column but the sky position, without units."""
    axis = contents.frame.axis if axis is None else axis
    index = contents.table_order(rows)
    owners, found = contents.owners(rows), contents.components[index]
    pixels, errors = contents.pixels.ravel()[owners], found["errors"].T.astype(float)
    rms, width = contents.frame.calibrated(pixels["rms"]), axis.channel_width(found["mean"])
    area, mean = math.sqrt(2 * math.pi) * rms * width, contents.placement.reported(found["mean"])
    profile = contents.profile
    derived = profile.derived(lines_of(profile, found))[0].T
    deconvolved = contents.response.deconvolved(found["sigma"] * width, width)
    y, x = np.divmod(owners, contents.frame.shape[1])
    columns = {
        "x": x.astype(np.int32),
        "y": y.astype(np.int32),
        "component": (rows - contents.starts.ravel()[owners]).astype(np.int16),
        "amplitude": found["snr"] * rms,
        "amplitude_err": errors[0] * rms,
        "mean": axis.at(mean),
        "mean_err": errors[1] * width,
        "stddev": found["sigma"] * width,
        "stddev_err": errors[2] * width,
        "stddev_deconvolved": deconvolved,
        "stddev_deconvolved_err": errors[2] * found["sigma"] * width**2 / deconvolved,
        "fwhm": FWHM_PER_SIGMA * found["sigma"] * width,
        "fwhm_err": FWHM_PER_SIGMA * errors[2] * width,
        "integral": derived[0] * area,
        "integral_err": errors[profile.size()] * area,
        "mean_channel": mean,
        "fwhm_channels": FWHM_PER_SIGMA * found["sigma"],
        "rms": rms,
        "snr": found["snr"],
        "significance": SIGNIFICANCE_SCALE * found["snr"] * np.sqrt(found["sigma"]),
        "flags": found["flags"] | (pixels["flags"] & SPECTRUM_BITS),
        **(
            {"neighbour_weight": found["neighbour_weight"].astype(float).clip(0, 1)}
            if contents.informed
            else {}
        ),
    }
    if contents.has_reliability:
        from .reliability import reliability_of

        columns["reliability"] = reliability_of(contents, index).astype(float)
    for extra, error in zip(profile.extras, errors[3:], strict=False):
        columns |= {extra.name: found[extra.name], f"{extra.name}_err": error}
    columns |= opacity.columns(contents, found, columns, derived)
    unseen = Flag.UNSEEN.is_set(found["flags"])
    for name in columns if unseen.any() else ():
        if name.removesuffix("_err") in _BRIGHTNESS:
            columns[name] = np.where(unseen, np.nan, columns[name])
    return columns


def row_batches(contents: Contents, size: int = _ROWS_AT_ONCE) -> list[range]:
    """All rows, in batches small enough that their intermediate arrays do not matter. At least one."""
    total = len(contents.components)
    return [range(start, min(start + size, total)) for start in range(0, max(total, 1), size)]


def whole_columns(
    contents: Contents, names: list[str] | None = None, axis: SpectralAxis | None = None
) -> dict[str, np.ndarray]:
    columns: dict[str, np.ndarray] = {}
    for batch in row_batches(contents):
        for name, values in bare_columns(contents, np.arange(batch.start, batch.stop), axis).items():
            if names is None or name in names:
                if name not in columns:
                    columns[name] = np.empty(len(contents.components), values.dtype)
                columns[name][batch.start : batch.stop] = values
    return columns


def component_table(contents: Contents, rows: range | None = None) -> QTable:
    columns = (
        whole_columns(contents) if rows is None else bare_columns(contents, np.arange(rows.start, rows.stop))
    )
    units = column_units(contents)
    if (coord := contents.frame.sky(columns["x"], columns["y"])) is not None:
        columns["coord"] = coord
    meanings = column_meanings(contents)
    names = [name for name in meanings if name in columns]
    meta = {
        "METHOD": contents.settings.method,
        "VERSIONS": ", ".join(" ".join(item) for item in contents.versions.items()),
        **contents.frame_cards,
        **contents.response.cards,
    }
    table = QTable(
        [columns[n] << units[n] if n in units else columns[n] for n in names],
        names=names,
        meta=meta,
        copy=False,
    )
    for name in names:
        table[name].info.description = meanings[name]
    return table


def held_table(make: Callable[[], QTable]) -> QTable:
    """A new table, which is held until the next: astropy's ``info`` fails on one that nothing holds."""
    _LATEST.table = None  # So that two large ones need not fit in memory.
    _LATEST.table = make()
    return _LATEST.table
