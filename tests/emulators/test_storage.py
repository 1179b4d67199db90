"""Saving emulators. `fixtures/<Class>-<format version>.nc` must open in every later release."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmcalib as pc

FIXTURES = Path(__file__).parents[1] / "fixtures"
KINDS = [name for name in pc.__all__ if name.endswith("Emulator") and name != "CustomEmulator"]


def awkward_runs():
    rng = np.random.default_rng(0)
    t = pd.DataFrame({"k (W/m K)": rng.random(90), "$\\beta$ é": rng.random(90)})
    x = pd.DataFrame({"métal/alloy": rng.choice(["Cu/Ni", "Al"], 90)})
    shift = (x.iloc[:, 0] == "Al") * 0.3
    y = pd.DataFrame({"v (m/s)": np.sin(3 * t.iloc[:, 0]) + shift, "cost $": t.prod(axis=1)})
    return pc.Ensemble(t=t, x=x, y=y)


def probe(emulator):
    """Predict a little way from some of the emulator's own runs."""
    domain = emulator._core.domain
    p, controls = domain.parameters, domain.controls
    unit = emulator._core.run_inputs()[:3]
    t, x = p.low + p.width * (0.9 * unit[:, -len(p) :] + 0.05), None
    if controls and hasattr(emulator, "sites"):
        x = emulator.sites[:1]
    elif controls:
        x = controls.low + controls.width * (0 if controls.levels else unit[:, : len(controls)])
        x = controls.to_frame(np.atleast_2d(x))
    return emulator.predict(t=t, x=x)


@pytest.fixture(scope="module")
def emulator():
    return pc.LocalGPEmulator.fit(awkward_runs(), n_global=30, n_neighbors=10)


@pytest.fixture(scope="module")
def format_version(emulator, tmp_path_factory):
    """The one that this release writes."""
    path = tmp_path_factory.mktemp("format") / "e.nc"
    emulator.save(path)
    return xr.load_dataset(path).attrs["format_version"]


def test_a_new_process_predicts_identically(emulator, tmp_path):
    emulator.save(tmp_path / "e.nc")
    runs = awkward_runs()
    pd.concat([runs.t, runs.x], axis=1).to_json(tmp_path / "at.json", double_precision=3)
    code = (
        "import pandas as pd, pmcalib as pc; at = pd.read_json('at.json');"
        "pc.load_emulator('e.nc').predict(t=at.iloc[:, :2], x=at.iloc[:, 2:]).to_netcdf('p.nc')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    at = pd.read_json(tmp_path / "at.json")
    expected = emulator.predict(t=at.iloc[:, :2], x=at.iloc[:, 2:])
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "p.nc"), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_a_fixture(kind, format_version):
    assert (FIXTURES / f"{kind}-{format_version}.nc").exists()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*Emulator-*.nc")), ids=lambda path: path.stem
)
def test_released_files_open_and_predict_as_they_did(path, tmp_path):
    loaded = pc.load_emulator(path)
    assert type(loaded).__name__ == path.stem.split("-")[0]
    expected, prediction = (
        json.loads((FIXTURES / "predictions.json").read_text())[path.stem],
        probe(loaded),
    )
    scale = np.abs(expected["mean"]).max()
    np.testing.assert_allclose(prediction["mean"].data.ravel(), expected["mean"], atol=1e-6 * scale)
    np.testing.assert_allclose(prediction["sd"].data.ravel(), expected["sd"], rtol=1e-3)
    loaded.save(tmp_path / "again.nc")
    assert probe(pc.load_emulator(tmp_path / "again.nc")).identical(prediction)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file(emulator, tmp_path, share):
    emulator.save(path := tmp_path / "e.nc")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        pc.load_emulator(path)


def test_a_file_with_changed_numbers(emulator, tmp_path):
    emulator.save(path := tmp_path / "e.nc")
    path.write_bytes(path.read_bytes().replace(emulator._core.weights[5].tobytes(), bytes(16)))
    with pytest.raises(ValueError, match="damaged"):
        pc.load_emulator(path)


def test_foreign_newer_and_missing_files(emulator, tmp_path):
    xr.Dataset({"a": ("b", [1.0])}).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(ValueError, match="not a pmcalib emulator"):
        pc.load_emulator(tmp_path / "other.nc")
    emulator.save(tmp_path / "e.nc")
    xr.load_dataset(tmp_path / "e.nc").assign_attrs(format_version=99).to_netcdf(
        tmp_path / "new.nc"
    )
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        pc.load_emulator(tmp_path / "new.nc")
    with pytest.raises(FileNotFoundError, match="no such file"):
        pc.load_emulator(tmp_path / "nothing.nc")


def test_a_failed_save_keeps_the_old_file(emulator, tmp_path, monkeypatch):
    emulator.save(path := tmp_path / "e.nc")
    before = path.read_bytes()

    def fill_the_disk(self, target, **options):
        Path(target).write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        emulator.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
