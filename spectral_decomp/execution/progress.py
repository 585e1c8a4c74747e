"""A progress bar for people, and silence for log files."""

import sys

from tqdm import tqdm


def progress_bar(stage: str, n_spectra: int, wanted: bool) -> tqdm:
    """Shows the stage, the rate and the time left, in a terminal or a notebook."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    options = {
        "unit": " spectra",
        "unit_scale": True,
        "leave": False,
        "delay": 0.2,
        "smoothing": 0.1,
        "dynamic_ncols": True,
    }
    return tqdm(desc=stage, total=n_spectra, disable=not (wanted and watched), **options)
