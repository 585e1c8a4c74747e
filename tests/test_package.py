import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import assert_identical

import spectral_decomp as sd

ROOT = Path(sd.__file__).parent
LAYERS = [
    {"version", "constants", "exceptions", "limits", "flags", "files", "noise_model"},
    {"settings", "simulate"},
    {"solvers"},
    {"method"},
    {"cubes"},
    {"results"},
    {"pipeline"},
    {"plotting"},
    {"accessor"},
    {"cli"},
    {"__init__", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports_of(path):
    """The top-level names that a module imports: ours, and other packages'."""
    parts, ours, others = path.relative_to(ROOT).with_suffix("").parts, set(), set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            others |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level in (0, len(parts)):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            (ours if node.level else others).update(name.split(".")[0] for name in names)
    return parts[0], ours, others


def test_imports_point_down_and_the_method_knows_only_arrays():
    for path in ROOT.rglob("*.py"):
        layer, ours, others = imports_of(path)
        assert all(HEIGHT[name] <= HEIGHT[layer] for name in ours), path
        assert layer != "method" or not others & {"astropy", "dask", "spectral_cube"}, path


def test_every_public_name_has_an_example():
    items = [getattr(sd, name) for name in sd.__all__ if name not in ("__version__", "simulate")]
    items += [getattr(sd.simulate, name) for name in sd.simulate.__all__]
    for owner in (sd.CubeAccessor, sd.SpectrumAccessor, sd.Decomposition, sd.Settings, sd.NoiseModel):
        items += [
            getattr(owner, name) for name in dir(owner) if name[0] != "_" and callable(getattr(owner, name))
        ]
    assert [item for item in items if ">>>" not in (item.__doc__ or "")] == []


@pytest.mark.slow
def test_importing_loads_neither_numba_nor_matplotlib():
    code = "import sys, spectral_decomp; print(list({'numba', 'matplotlib', 'regions'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.slow
def test_compiling_is_announced_once_and_cached(tmp_path):
    code = "import numpy as np; from spectral_decomp.solvers.batch import tidy; tidy(np.ones((1, 1, 3)))"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    said = [
        subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True
        ).stderr
        for _ in range(2)
    ]
    assert [text.count("Compiling") for text in said] == [1, 0]


@pytest.mark.slow
def test_fresh_and_cached_kernels_give_the_same_bits(tmp_path):
    code = (
        "import sys, spectral_decomp as sd; "
        "sd.simulate.clouds().cube.gpp.refit_spatial(alpha1=2, alpha2=5).write(sys.argv[1])"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    for name in ("fresh.fits", "cached.fits"):
        subprocess.run([sys.executable, "-c", code, name], env=environment, capture_output=True, check=True)
    assert_identical(sd.Decomposition.read("fresh.fits"), sd.Decomposition.read("cached.fits"))
