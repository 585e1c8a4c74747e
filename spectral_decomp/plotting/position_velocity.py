"""The components in a position-velocity plane."""

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..pipeline.inspection import Inspection
from ..ragged import ragged_index
from ..results.columns import Rows
from ..results.maps import check_pixel
from . import style


def plot_position_velocity(inspection: Inspection, x: int | None, y: int | None, ax: Axes | None) -> Figure:
    contents, frame = inspection.contents, inspection.contents.frame
    if x is not None and y is not None:
        raise ValueError(f"x={x} and y={y} were both given. Give x for a column of the map, or y for a row.")
    along_row = x is None
    if along_row and y is None:
        y = int(contents.pixels["count"].clip(0).sum(axis=1).argmax())
    x, y = check_pixel(contents, x or 0, y or 0)
    steps = np.arange(frame.shape[1] if along_row else frame.shape[0])
    rows, columns = np.broadcast_arrays(*((y, steps) if along_row else (steps, x)))
    axis, axis_label = style.display_axis(frame.axis)
    index = ragged_index(contents.starts[rows, columns], contents.pixels["count"][rows, columns].clip(0))
    found, values = Rows(contents, index, axis), inspection.values(rows, columns)
    spacing = np.hypot(*frame.celestial.pixel_scale_matrix)[0 if along_row else 1] * u.deg  # type: ignore[union-attr]
    length = spacing * len(steps)
    spacing = spacing.to(next((unit for unit in (u.deg, u.arcmin) if length > 3 * unit), u.arcsec))

    figure, axes = style.one_panel(ax, (8, 5))
    low, high = style.span(values, 2, 99.9)
    edges = (np.arange(len(steps) + 1) - 0.5) * spacing.value, axis.at(np.arange(len(axis) + 1) - 0.5)
    image = axes.pcolormesh(*edges, values.T, cmap="Greys", vmin=low, vmax=high, rasterized=True)
    figure.colorbar(image, ax=axes, label=style.label("Brightness", frame.unit))
    offsets, size = found["x" if along_row else "y"] * spacing.value, float(np.clip(200 / len(steps), 1.5, 4))
    marks = axes.errorbar(
        offsets, found["mean"], found["fwhm"] / 2, fmt="o", color=style.MODEL, ms=size, elinewidth=size / 6
    )
    marks.set_label("Mean and FWHM of each component")
    if len(index):
        least, most = (found["mean"] - 2 * found["fwhm"]).min(), (found["mean"] + 2 * found["fwhm"]).max()
        axes.set_ylim(max(least, edges[1].min()), min(most, edges[1].max()))
    axes.ticklabel_format(useOffset=False)
    place = f"row y = {y}" if along_row else f"column x = {x}"
    axes.set(xlabel=f"Offset along {place} ({spacing.unit})", ylabel=axis_label)
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return figure
