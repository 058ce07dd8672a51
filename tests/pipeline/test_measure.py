import numpy as np
import pytest
from support import cli

import warpflow
from warpflow.config.measure import MeasureSettings
from warpflow.pipeline.stages.read import foreseen_job


def test_cepheids(shared_data, tmp_path):
    result = cli(
        "measure",
        shared_data / "cepheids.csv",
        "--column",
        "distance=distance:kpc",
        "--sun",
        "paper",
        "-o",
        tmp_path,
    )
    assert result.returncode == 0, result.stderr
    assert len((result.stdout + result.stderr).splitlines()) <= 40 and "Warning: " in result.stdout
    outer = warpflow.open_run(tmp_path).surface.sel(model="rings", radius=15.5).squeeze()
    quoted = f"At 15.5 kpc the disc is tilted by {outer['tilt']:.2f} ± {outer['tilt_error']:.2f} ± "
    assert quoted in " ".join(result.stdout.split()) and result.stdout.endswith("report.html\n")
    assert "mGC3 has no radial velocities" in cli("report", tmp_path, "--verbose").stdout
    assert warpflow.open_run(tmp_path).profile["sample"].values.tolist() == ["all"]
    profile = warpflow.open_run(tmp_path).profile.sel(catalog="cepheids", sample="all")
    assert profile["n_stars"][0].values.tolist() == [192, 186, 140, 133, 108, 110, 79]
    assert profile["tilt"][0].values == pytest.approx([0.99, 1.03, 1.55, 2.03, 2.37, 2.87, 3.13], abs=0.25)
    assert profile["tilt"][1].values == pytest.approx([0.40, 0.38, 0.74, 1.60, 2.04, 2.39, 2.88], abs=0.25)


def test_measuring_an_exported_mock_gives_its_maps(ob_stars, tmp_path):
    warpflow.export_catalog(ob_stars, tmp_path / "mock.parquet")
    grid = {"radius_bins": [9, 12, 16], "step": 2}
    with pytest.warns(UserWarning):
        run = warpflow.measure(tmp_path / "*.parquet", tmp_path / "run", sun="paper", count=grid, until="count")
    for ours, theirs in (("all", "magnitude_limited"), ("clean", "clean")):
        expected = warpflow.pole_counts(ob_stars, sample=theirs, **grid)
        assert expected.any() and (run.counts().sel(sample=ours).values == expected.values).all()


def test_a_missing_column_is_named(tmp_path):
    (tmp_path / "stars.csv").write_text("ra,parallax\n10,0.2\n")
    result = cli("measure", tmp_path / "stars.csv", "-o", tmp_path / "run")
    assert result.returncode == 2 and "dec" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(("suffix", "where"), [("parquet", None), ("csv", None), ("parquet", "b > 0")])
def test_the_stars_are_foreseen_from_headers_or_from_a_few_pieces(ob_stars, tmp_path, suffix, where):
    stars = ob_stars.isel(star=np.flatnonzero(np.isfinite(ob_stars["parallax"].values))).compute()
    for part, rows in enumerate(np.split(np.arange(stars.sizes["star"]), [500, 900, 2500, 2600, 4000])):
        warpflow.export_catalog(stars.isel(star=rows), tmp_path / f"part{part}.{suffix}")
    settings = MeasureSettings.parse({"files": [f"{tmp_path}/part*"], "read": {"where": where} if where else {}})
    expected = int((stars["b"] > 0).sum()) if where else stars.sizes["star"]
    assert foreseen_job(tmp_path / "run", settings).store.stars == pytest.approx(expected, rel=0.15)


def test_a_dry_run_prices_what_is_left_and_changes_nothing(ob_stars, tmp_path):
    warpflow.export_catalog(ob_stars, tmp_path / "stars.parquet")
    command = "measure", tmp_path / "stars.parquet", "-o", tmp_path / "run", "--sun", "paper"
    before = cli(*command, "--dry-run").stdout
    assert "CPU     read" in before and "surface" in before and not (tmp_path / "run").exists()
    assert cli(*command, "--until", "read").returncode == 0
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    assert "CPU     count" in cli(*command, "--dry-run").stdout
    assert "CPU     read" in cli(*command, "--dry-run", "--where", "b > 0").stdout
    assert files == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
