"""Sums over each structure's components, in pixels and the cube's own units."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..flags import Flag
from .columns import Rows
from .contents import Contents
from .in_band import in_band
from .sky_sums import correlation_image, sky_jacobian

_AT_ONCE = 100_000
_BAND_MARGIN = 2.0  # Sigmas: a line nearer to the band's end has lost over 2% of its flux.
# The powers of x and y up to the fourth order, and which of them is the product of two of the first six.
_POWERS = np.array([(order - y, y) for order in range(5) for y in range(order + 1)])
_POWER_OF_PAIR = ((_POWERS[:6, None] + _POWERS[:6])[:, :, None] == _POWERS).all(axis=3).argmax(axis=2)


class Sums(NamedTuple):
    """Means are weighted by flux, which is a component's integral in the band times its pixel's area.

    A joint fit allows negative fluxes. They count in the sums, but have no weight in the means.
    """

    n_components: np.ndarray
    n_pixels: np.ndarray
    area: np.ndarray  # In steradians.
    flux: np.ndarray
    flux_per_pixel: np.ndarray  # The plain sum of the integrals.
    peak: np.ndarray
    centre: np.ndarray  # (3, structure): x, y and the mean.
    covariance: np.ndarray  # (structure, 3, 3): of those.
    line_variance: np.ndarray
    flux_error: np.ndarray  # Over the flux, and so of its sign.
    mean_error: np.ndarray
    # (structure, 6, 6): the covariance of the means of 1, x, y, xx, xy and yy, about `centre - shift`.
    shape_covariance: np.ndarray
    shift: np.ndarray  # (structure, 2)
    reliability: np.ndarray
    at_map_edge: np.ndarray
    at_band_edge: np.ndarray

    def take(self, order: np.ndarray) -> "Sums":
        """Those of some structures, in a new order."""
        return Sums(*(sums[:, order] if sums is self.centre else sums[order] for sums in self))


@np.errstate(invalid="ignore", divide="ignore")  # A structure with no flux in this cube has no shape.
def structure_sums(contents: Contents, labels: np.ndarray) -> Sums:
    """`labels` are in the table's order."""
    size = int(labels.max(initial=0)) + 1
    totals: dict[str, np.ndarray] = {}
    peak, origin = np.full(size, np.nan), np.full((3, size), np.nan)
    edge = ~ndimage.binary_erosion(contents.fitted)
    for _, part, owners in contents.bands(_AT_ONCE):
        rows = np.arange(part.start, part.stop)
        found = Rows(contents, rows)
        band = in_band(contents, rows)
        if contents.together is None:
            # An error that the data leave open is taken to be as large as the component.
            found["integral_err"] = np.fmin(found["integral_err"], found["integral"])
        found["integral"] = np.nan_to_num(found["integral"] * band.share)
        found["integral_err"] = np.nan_to_num(found["integral_err"] * band.share)
        is_seen = ~Flag.UNSEEN.is_set(found["flags"])
        own = labels[part]
        place = np.array([found["x"], found["y"], found["mean"]])
        # Moments about a member keep their digits, even on an axis in Hz.
        new = np.isnan(origin[0, own])
        origin[:, own[new]] = place[:, new]
        np.fmax.at(peak, own, found["amplitude"])
        is_first = np.zeros(len(own), bool)
        is_first[np.unique(owners * size + own, return_index=True)[1]] = True
        terms = _terms(contents, found, owners, place - origin[:, own], is_first) | {
            "seen": is_seen,
            "map_edge": edge.ravel()[owners],
            "band_edge": band.margin < _BAND_MARGIN,
        }
        for name, values in terms.items():
            totals[name] = (
                totals.get(name, 0)
                + np.array([np.bincount(own, row, size) for row in np.atleast_2d(values)])[:, 1:]
            )
    flux, n_pixels = totals["weight"][0], totals["pixels"][0]
    signed, integral = (
        np.where(totals["seen"][0] > 0, totals[name][0], np.nan) for name in ("flux", "integral")
    )
    shift, (plain, linear, square) = totals["first"] / flux, totals["flux_variance"]
    covariance = (totals["second"] / flux).T.reshape(-1, 3, 3) - shift.T[:, :, None] * shift.T[:, None]
    # So many pixels share their noise. The harmonic sum joins the limits of small and large structures.
    shared = np.maximum(1 / (1 / _noise_pixels(contents) + 1 / n_pixels), 1)
    by_weights = np.maximum(square - 2 * shift[2] * linear + shift[2] ** 2 * plain, 0)
    return Sums(
        totals["components"][0].astype(int),
        n_pixels.astype(int),
        totals["area"][0],
        signed,
        integral,
        peak[1:],
        origin[:, 1:] + shift,
        covariance,
        totals["line_variance"][0] / flux,
        np.sqrt(shared * plain) / signed,
        np.sqrt(shared * (totals["mean_variance"][0] + by_weights)) / flux,
        (totals["shape_variance"] * shared / flux**2).T[:, _POWER_OF_PAIR],
        shift[:2].T,
        totals["reliability"][0] / flux,
        totals["map_edge"][0] > 0,
        totals["band_edge"][0] > 0,
    )


def _terms(
    contents: Contents,
    found: dict[str, np.ndarray],
    owners: np.ndarray,
    offset: np.ndarray,
    is_first: np.ndarray,
) -> dict[str, np.ndarray]:
    pixels, index = np.unique(owners, return_inverse=True)
    area = abs(
        np.linalg.det(sky_jacobian(contents.frame, *np.divmod(pixels, contents.frame.shape[1])[::-1]))
    )[index]
    flux = np.maximum(found["integral"], 0) * area
    # Neighbours only pass noise around, so a sum has the variance of fits to each pixel's own data.
    weight = found.get("neighbour_weight", 0.0)
    own_share = (1 - weight) ** 2 + weight / (1 + weight)
    flux_variance = (found["integral_err"] * area) ** 2 / own_share
    reliability = found.get("reliability", 1.0)
    # Sizes depend on the faint rim, whose components come and go. About as many are absent as may vanish.
    size_variance = flux_variance + 2 * (1 - reliability) * flux**2
    return {
        "components": np.ones(len(flux)),
        "pixels": is_first,
        "area": area * is_first,
        "flux": found["integral"] * area,
        "weight": flux,
        "integral": found["integral"],
        "first": flux * offset,
        "second": flux * (offset[:, None] * offset).reshape(9, len(flux)),
        "line_variance": flux * found["stddev"] ** 2,
        "flux_variance": flux_variance * offset[2] ** np.arange(3)[:, None],
        "shape_variance": size_variance * offset[0] ** _POWERS[:, :1] * offset[1] ** _POWERS[:, 1:],
        "reliability": flux * reliability,
        "mean_variance": (flux * np.fmin(found["mean_err"], found["stddev"])) ** 2 / own_share,
    }


def _noise_pixels(contents: Contents) -> float:
    """The sum of the noise's correlation over the plane. Unless it was measured, the beam's area."""
    if not contents.measured_correlation:
        return max(contents.frame.beam_pixels(), 1.0)
    return max(float(correlation_image(contents.noise_model.pixel_correlation).sum()), 1.0)
