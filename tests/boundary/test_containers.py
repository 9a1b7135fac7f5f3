"""Containers give the answer of the plain array, and a missing value is never used."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
import xarray as xr

from gps_torch import baselines, from_snapshots, pod, select_next
from gps_torch.distributions import MACG, GrassmannUniform
from gps_torch.grassmann import distance
from tests.boundary.cases import DATA, TARGETS, X, assert_same, build, every_model

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning", "ignore:.*(MaskedTensor|Sparse)")
BASES = DATA(X).numpy()
IN_MEMORY = {
    "masked": lambda a: np.ma.masked_equal(a, -999.0),
    "list of masked": lambda a: list(np.ma.masked_equal(a, -999.0)),
    "rows of masked": lambda a: [list(one) for one in np.ma.masked_equal(a, -999.0)],
    "masked tensors": lambda a: [torch.masked.masked_tensor(one, one != -999) for one in torch.tensor(a)],
    "xarray": lambda a: xr.DataArray(a).where(a != -999),
    "nullable frames": lambda a: [pd.DataFrame(one).astype("Float64").replace(-999.0, pd.NA) for one in a],
    "SciPy sparse": lambda a: [scipy.sparse.csr_matrix(one) for one in np.where(a == -999, np.nan, a)],
    "torch sparse": lambda a: [one.to_sparse() for one in torch.tensor(np.where(a == -999, np.nan, a))],
    "big-endian": lambda a: np.ma.masked_equal(a.astype(">f8"), -999.0),
}
LAZY = {
    "masked chunks": lambda a: da.from_array(np.ma.masked_equal(a, -999.0), chunks=(4, 12, 3)),
    "unknown chunks": lambda a: LAZY["masked chunks"](a)[:, da.arange(24, chunks=12) >= 0],
    "xarray of Dask": lambda a: IN_MEMORY["xarray"](a).chunk(12),
}
FORMS = IN_MEMORY | LAZY
HOLED = BASES.copy()
HOLED[2, 3, 1] = -999.0


@pytest.mark.parametrize("form", FORMS)
@every_model
def test_models(kind, form):
    if kind == "local" and form in LAZY:
        with pytest.raises(ValueError, match="in memory"):
            build(kind, X, FORMS[form](BASES))
        return
    prediction = build(kind, X, FORMS[form](BASES))(TARGETS)
    assert torch.is_tensor(prediction.mean) or form in LAZY
    assert_same(prediction, build(kind)(TARGETS))
    with pytest.raises(ValueError, match="masked or missing"):
        build(kind, X, FORMS[form](HOLED))


OTHERS = {
    "distance": lambda a: distance(a, BASES[0]),
    "log_prob": lambda a: MACG(3, cov_factor=BASES[0], noise=0.1).log_prob(a),
    "pod": lambda a: pod(a[2], 2)[0],
    "interpolation": lambda a: baselines.SubspaceInterpolation(X, a)(TARGETS),
    "global POD": lambda a: baselines.GlobalPOD(X, a, 2).global_basis,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", OTHERS)
def test_other_entry_points(entry, form):
    torch.testing.assert_close(OTHERS[entry](FORMS[form](BASES)), OTHERS[entry](BASES))
    with pytest.raises(ValueError, match="masked or missing"):
        OTHERS[entry](FORMS[form](HOLED))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_big_endian_float32_keeps_its_precision(wrap):
    dependent = BASES.copy()
    dependent[2, :, 1] = 0.3 * dependent[2, :, 0]
    with pytest.raises(ValueError, match="rank-deficient"):
        build("dense", X, wrap(dependent.astype(">f4")))


def test_tensors_of_no_dimensions_serve_as_scalars():
    two, small = torch.tensor(2), torch.tensor(1e-3, dtype=torch.float64)
    model = build("dense", nugget=small, size_limit=100 * two)
    assert_same(model(TARGETS), build("dense", nugget=1e-3)(TARGETS))
    assert torch.equal(model(TARGETS).radius(small, draws=10 * two), model(TARGETS).radius(1e-3, draws=20))
    assert len(select_next(model, TARGETS, two)) == pod(BASES[0], two)[0].shape[1] == 2
    assert GrassmannUniform(2 * two, two).event_shape == (4, 2)
    assert baselines.TangentGP(X, BASES, lengthscale=small * 500).lengthscale == 0.5


@pytest.mark.parametrize(
    "entry",
    [lambda s: pod(s[0], 2), lambda s: from_snapshots(X, s, 2), lambda s: baselines.GlobalPOD(X, s, 2)],
)
def test_transposed_snapshots_get_a_warning(entry, few_draws):
    with pytest.warns(UserWarning, match="24 states of only 3 unknowns.*transpose"):
        entry(BASES.transpose(0, 2, 1))
