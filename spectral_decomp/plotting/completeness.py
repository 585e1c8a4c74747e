"""The share of added sources that a fit finds."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from . import style

_COLUMNS = {"fwhm", "snr", "found", "found_err", "flux_share"}


def plot_completeness(table: Table, ax: Axes | None) -> Figure:
    if not isinstance(table, Table) or not set(table.colnames) >= _COLUMNS:
        raise TypeError(f"table={table!r:.60} is not allowed: give the result of cube.gpp.completeness(fit).")
    figure, axes = style.one_panel(ax, (6.5, 4.5))
    widths = np.asarray(table["fwhm"])
    for width in np.unique(widths):
        own = table[widths == width]
        name = f"FWHM {width:.3g} {table['fwhm'].unit or 'channels'}"
        curve = axes.errorbar(own["snr"], own["found"], own["found_err"], fmt="o-", ms=4, label=name)
        axes.plot(own["snr"], own["flux_share"], ":", color=curve[0].get_color())
    axes.plot([], [], ":", color=style.DATA, label="Share of the flux")
    axes.set(xlabel="Peak over the rms", ylabel="Share of the sources found", ylim=(-0.05, 1.25))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="lower right")
    return figure
