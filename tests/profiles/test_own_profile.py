"""A profile brings its own columns, so a new one needs no change to the results."""

import numpy as np
import pytest
from astropy.io import votable

import spectral_decomp as sd
from spectral_decomp.cubes import placement
from spectral_decomp.profiles.base import Extra
from spectral_decomp.profiles.hyperfine import Hyperfine


class FlatTop(Hyperfine):
    """A thick line's shape, whose fourth parameter is not called an opacity."""

    extras = (Extra("flatness", "How flat the top is", 0.5, 0.01, 100.0),)
    derived_names = ("area", "peak")

    def derived(self, lines):
        values, gradients = super().derived(lines)
        return values[..., :2], gradients[..., :2, :]

    def flags(self, lines, errors):
        return np.zeros(lines.shape[:2], np.int32)


@pytest.fixture
def fit(monkeypatch):
    monkeypatch.setattr(placement, "Hyperfine", FlatTop)
    rows = [(x, y, 5.0, 50, 10) for y, x in np.ndindex(3, 3)]
    cube = sd.simulate.from_components(rows, np.full((3, 3), 0.02), 100, line="thick", tau=4).cube
    return cube.gpp.refit_spatial(line="thick", error_floor=0)


def test_its_parameter_is_a_column_with_an_error(fit):
    table = fit.table
    assert table.colnames[-3:] == ["flatness", "flatness_err", "reliability"]
    assert (abs(table["flatness"] - 4) < 4 * table["flatness_err"]).all()


def test_the_result_is_stored_and_described(fit):
    fit.write("fit.fits")
    np.testing.assert_array_equal(sd.Decomposition.read("fit.fits").table["flatness"], fit.table["flatness"])
    assert "9; up to 1" in fit.summary()
    assert fit.model(x=0, y=0).cov_matrix.cov_matrix.shape == (4, 4)


def test_its_columns_have_descriptors_in_a_votable(fit):
    fit.write_table("table.vot")
    field = votable.parse_single_table("table.vot").get_field_by_id_or_name("flatness_err")
    assert field.ucd == "stat.error;stat.fit.param"
