"""Mark pixels of a map with the mouse's right button: one by a click, or many by a lasso."""

from typing import Any

import numpy as np
from matplotlib.backend_bases import MouseButton
from matplotlib.colors import ListedColormap
from matplotlib.path import Path
from matplotlib.widgets import LassoSelector

from . import style


class Marking:
    """`region` is changed in place."""

    def __init__(self, axes: Any, shape: tuple[int, int]) -> None:
        self.region = np.zeros(shape, bool)
        colours = ListedColormap([(0, 0, 0, 0), (1, 0, 1, 0.55)])
        self.image = axes.imshow(
            self.region,
            colours,
            vmin=0,
            vmax=1,
            origin="lower",
            interpolation="nearest",
            aspect=axes.get_aspect(),
        )
        self.lasso = LassoSelector(
            axes, self.on_select, props={"color": style.MODEL}, button=MouseButton.RIGHT
        )

    def on_select(self, vertices: list[tuple[float, float]]) -> None:
        pixels = np.round(vertices).astype(int).clip(0, np.array(self.region.shape[::-1]) - 1)
        if (pixels == pixels[0]).all():
            self.region[pixels[0, 1], pixels[0, 0]] ^= True
        else:
            (left, bottom), (right, top) = pixels.min(axis=0), pixels.max(axis=0) + 1
            y, x = np.mgrid[bottom:top, left:right].reshape(2, -1)
            self.region[y, x] |= Path(vertices).contains_points(np.column_stack([x, y]))
        self.show()

    def clear(self) -> None:
        self.region[:] = False
        self.show()

    def show(self) -> None:
        self.image.set_data(self.region)
        self.image.figure.canvas.draw_idle()
