"""A few numbers for each spectrum, by which a later stage knows that it reads the data that were fitted.

A checksum would not do: a cube may be masked between stages, or saved with fewer digits.
"""

import numpy as np

# The sums of each channel's weight, and of its weighted value, over the channels that have data; and the
# greatest value with its channel, which can be compared under another mask too. A channel of -1 means none.
FINGERPRINT = np.dtype([("weight", "f4"), ("total", "f4"), ("peak", "f4"), ("peak_channel", "i4")])
NO_FINGERPRINT = np.array((0, 0, 0, -1), FINGERPRINT)
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples never repeat, so a line that moves changes the total.
_TOLERANCE = 1e-5  # Single precision rounds a hundred times less.


@np.errstate(over="ignore")
def fingerprints_of(values: np.ndarray, first_channel: int = 0) -> np.ndarray:
    """Of (spectrum, channel) values, which are NaN where they are blank."""
    weights = 1 + (first_channel + np.arange(values.shape[1])) * _GOLDEN_RATIO % 1
    is_known = np.isfinite(values)
    peaks = np.where(is_known, values, -np.inf).argmax(axis=1)
    found = np.empty(len(values), FINGERPRINT)
    found["weight"] = np.einsum("sc,c->s", is_known, weights)
    found["total"] = np.einsum("sc,c->s", np.where(is_known, values, 0), weights)
    found["peak"] = values[np.arange(len(values)), peaks]
    found["peak_channel"] = first_channel + peaks
    found[found["weight"] == 0] = NO_FINGERPRINT
    return found


@np.errstate(over="ignore", invalid="ignore")
def have_changed(
    before: np.ndarray, now: np.ndarray, values: np.ndarray, first_channel: int = 0
) -> np.ndarray:
    """Which spectra differ from those that gave the fingerprints `before`. `now` are those of `values`."""
    channels = before["peak_channel"] - first_channel
    has_peak = (channels >= 0) & (channels < values.shape[1])
    peaks = values[np.arange(len(values)), channels * has_peak].astype("f4")
    peak_differs = has_peak & (abs(peaks - before["peak"]) > _TOLERANCE * abs(before["peak"]))
    has_same_mask = np.isclose(now["weight"], before["weight"], rtol=np.finfo("f4").eps, atol=0)
    unequal = np.flatnonzero(has_same_mask & (now["total"] != before["total"]))
    allowed = np.zeros(len(values))
    allowed[unequal] = _TOLERANCE * np.nansum(abs(values[unequal]), axis=1)
    return peak_differs | (has_same_mask & (abs(now["total"] - before["total"]) > allowed))
