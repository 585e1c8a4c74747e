"""The cache of kernels, when it is damaged or cannot be written."""

import gc
import os
from types import SimpleNamespace

import numba
import pytest

from spectral_decomp import jit

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def new_kernel():
    def doubled(value):
        return 2 * value

    return jit.kernel(doubled)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cached_file_that_is_cut_short_is_compiled_again(ending, share, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    new_kernel()(1)
    (path,) = tmp_path.rglob(f"*.{ending}")
    size = path.stat().st_size
    os.truncate(path, int(share * size))
    assert new_kernel()(21) == 42
    assert path.stat().st_size == pytest.approx(size, rel=0.05)


@pytest.mark.parametrize(("cache", "outlook"), [(False, "no cache can be written"), (True, "later runs use")])
def test_the_notice_promises_a_cache_only_if_there_is_one(cache, outlook, caplog, monkeypatch):
    monkeypatch.setattr(gc, "disable", lambda: None)
    dispatcher = numba.njit(cache=cache)(jit.sources_of)
    jit._CompileNotice().on_start(SimpleNamespace(data={"dispatcher": dispatcher}))
    assert outlook in caplog.text
