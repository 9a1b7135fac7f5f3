import numpy as np
import pytest
import rdata
import torch

from gps_torch import datasets


def test_a_missing_file_says_where_to_get_it(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError, match=r"anemometer1\.rda.*github\.com/rudazhang/gpsr"):
        datasets.anemometer1(tmp_path)
    monkeypatch.delenv("GPS_TORCH_DATA", raising=False)
    with pytest.raises(ValueError, match="GPS_TORCH_DATA"):
        datasets.microthruster()


def test_a_wrong_file_is_named(tmp_path):
    path = tmp_path / "thermal.rda"
    path.write_text("<html>Not the raw file</html>")
    with pytest.raises(ValueError, match=r"thermal\.rda is damaged"):
        datasets.microthruster(tmp_path)
    with pytest.raises(ValueError, match="name the folder"):
        datasets.microthruster(path)
    rdata.write_rda(path, {"other": np.ones(3)})
    with pytest.raises(ValueError, match="not the paper's file"):
        datasets.microthruster(tmp_path)


def test_a_design_splits_into_training_and_test_rows(tmp_path, monkeypatch):
    points = np.random.default_rng(0).random((114, 3))
    rdata.write_rda(tmp_path / "Mdesign14.rda", {"Mdesign14": points})
    monkeypatch.setenv("GPS_TORCH_DATA", str(tmp_path))
    train, test = datasets.anemometer3_design(14)
    assert len(train) == 14
    assert np.array_equal(torch.cat([train, test]), points)
    with pytest.raises(ValueError, match="14, 18 or 21"):
        datasets.anemometer3_design(15)


def test_the_one_parameter_design():
    train, test = datasets.anemometer1_design(7)
    assert train[:, 0].tolist() == [0, 0.17, 0.33, 0.5, 0.67, 0.83, 1]
    assert len(test) == 32
    assert (test - train.mT).abs().min() > 0.009


def test_the_microthruster_cools_as_theta_grows(data_folder):
    system = datasets.microthruster(data_folder)
    warm, cool = (system.outputs(theta, system.snapshots(theta, 1e6, 1)) for theta in (0.0, 4.0))
    assert warm.shape == (7, 1)
    assert ((cool > 0) & (cool < warm)).all()
