"""What a repeated command keeps, replaces and refuses, and what it foresees."""

# Fixtures are imported, and then named as arguments.
# ruff: noqa: F401, F811

import json
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from faults import SETTINGS, clean, clean_folder, run
from hypothesis import given
from hypothesis import strategies as st

import warpflow
from benchmarks.commands import digests, finish, finished_chunks
from warpflow.catalog.ledger import Ledger
from warpflow.catalog.store import StarStore, seal
from warpflow.config.mocks import MockSettings
from warpflow.pipeline.driver import RunOptions, estimate_mocks
from warpflow.pipeline.estimate import estimate
from warpflow.pipeline.plan import Plan


@pytest.fixture
def folder(clean_folder, tmp_path):
    return shutil.copytree(clean_folder, tmp_path / "run")


def snapshot(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


def rewritten(folder, before):
    return {file.relative_to(folder).parts[0] for file, _ in finished_chunks(folder).items() - before.items()}


@pytest.mark.parametrize(
    ("change", "redone"),
    [("survey.g_limit=17", {"catalogs"}), ("count.tolerance=1", set()), ("sun.distance=8.2", {"catalogs"})],
)
def test_a_later_stage_changes_on_the_same_orbits(run, clean, folder, tmp_path, change, redone):
    before = finished_chunks(folder)
    finish(*run, "-o", folder, "--set", change)
    assert rewritten(folder, before) == redone
    finish(*run, "-o", tmp_path / "fresh", "--set", change, "--set", "chunk_size=20_000")
    assert digests(folder) == digests(tmp_path / "fresh") != clean
    for store in folder.rglob("*.zarr"):
        assert xr.open_zarr(store).attrs == xr.open_zarr(tmp_path / "fresh" / store.relative_to(folder)).attrs


def test_an_early_stop_leaves_no_stale_results(run, clean, folder):
    assert "Stopped after" in finish(*run, "-o", folder, "--set", "survey.g_limit=17", "--until", "simulate").stdout
    assert {name.partition("/")[0] for name in digests(folder)} == {"orbits"}
    rows = [line.split() for line in finish("status", folder).stdout.splitlines()[:-1]]
    undone = dict.fromkeys(("observe", "count", "fit", "surface", "report"), "0%")
    assert [(row[0], row[2]) for row in rows] == [("relax", "100%"), ("simulate", "100%"), *undone.items()]
    finish(*run, "-o", folder)
    assert digests(folder) == clean


def test_a_real_catalogue_records_its_new_sun(tmp_path):
    (tmp_path / "stars.csv").write_text("l,b,parallax\n180,1,0.3\n170,-2,0.25\n")
    for sun in ("astropy", "paper"):
        finish("measure", tmp_path / "stars.csv", "-o", tmp_path / "run", "--sun", sun, "--until", "read")
    assert warpflow.open_run(tmp_path / "run").catalog().attrs["sun_distance"] == 8.5


def test_finished_orbits_are_discarded_only_when_told(run, folder):
    before, other = snapshot(folder), (*run, "-o", folder, "--set", "seed=2", "--until", "relax")
    assert "seed was 1 and would be 2" in finish(*other, expect=2).stderr
    assert snapshot(folder) == before
    shutil.rmtree(folder / "progress")
    assert "is gone" in finish(*other, expect=2).stderr
    finish(*other, "--overwrite")
    assert {name.rpartition("/")[0] for name in digests(folder)} == {"orbits/OB/relaxed.zarr"}
    assert xr.open_zarr(folder / "orbits/OB/relaxed.zarr").attrs["seed"] == 2


def test_a_folder_that_is_not_a_run(run, tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    assert "not a warpflow run" in finish(*run, "-o", tmp_path, expect=2).stderr
    assert "not a warpflow run" in finish("status", tmp_path, expect=2).stderr
    assert "Cannot make" in finish(*run, "-o", tmp_path / "thesis.tex", expect=2).stderr
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]
    finish(*run, "-o", tmp_path, "--overwrite", "--until", "relax")
    assert (tmp_path / "thesis.tex").read_text() == "mine"


def test_a_newer_format_anywhere_is_refused(folder):
    records = [folder / "run.json", *folder.rglob("*.zarr/zarr.json"), *folder.rglob("plan.json")]
    assert len(records) == 1 + 4 + 6
    for record in records:
        original = record.read_text()
        newer = json.loads(original)
        newer.get("attributes", newer)["format_version"] += 1
        record.write_text(json.dumps(newer))
        before = snapshot(folder)
        with pytest.raises(warpflow.InputError, match="Upgrade warpflow"):
            warpflow.run(SETTINGS, folder, overwrite=True, seed=2)
        assert "Upgrade warpflow" in finish("status", folder, expect=2).stderr
        assert snapshot(folder) == before
        record.write_text(original)


def test_a_dry_run_changes_nothing(run, folder, tmp_path):
    before = snapshot(folder)
    assert "Graph   0 tasks" in finish(*run, "-o", folder, "--dry-run").stdout
    assert "CPU     count" in finish(*run, "-o", folder, "--dry-run", "--set", "count.step=1").stdout
    assert snapshot(folder) == before
    huge = finish(*run, "-o", tmp_path / "new", "--dry-run", "--set", "stars=1e11", expect=2)
    assert "TiB more" in huge.stdout and "more disk" in huge.stderr and not (tmp_path / "new").exists()


def test_the_estimate_is_near_the_real_disk_and_files(clean_folder, tmp_path):
    foreseen = estimate_mocks(MockSettings.parse(SETTINGS | {"chunk_size": 17_000}), tmp_path, RunOptions("fit"))
    real = list(clean_folder.rglob("*"))
    assert foreseen.files == pytest.approx(len(real), rel=0.15)
    assert foreseen.disk_bytes == pytest.approx(sum(512 * file.stat().st_blocks for file in real), rel=0.2)


def test_a_graph_too_large_to_build_is_still_sized(tmp_path):
    built, reckoned = (
        estimate(Plan(tmp_path, MockSettings.parse({"stars": stars}), ["OB/UWF"])) for stars in (4 * 10**9, 4 * 10**10)
    )
    # Three tasks for each further chunk. The surface adds one share: six passes of 683 tasks for each of three samples.
    further = reckoned.graph_tasks - built.graph_tasks - 6 * 683 * 3
    assert 12_000 < built.graph_tasks < 110_000 and 108_000 < further < 111_000
    per_task = built.graph_bytes / built.graph_tasks
    assert reckoned.graph_bytes / reckoned.graph_tasks == pytest.approx(per_task, rel=0.2) and per_task < 500


def begin(store):
    store.ledger.clear()
    store.lay_out()
    store.ledger.begin(store.chunks)


@given(stars=st.integers(1, 40), size=st.integers(1, 40), data=st.data())
def test_zarr_reads_the_chunks_that_tasks_write(tmp_path_factory, stars, size, data):
    place, numbers = tmp_path_factory.mktemp("store"), np.arange(stars)
    columns = {"source_id": numbers, "x": numbers / 3, "a_v": np.float32(numbers / 7), "failed": numbers % 3 == 0}
    dtypes = {name: values.dtype.name for name, values in columns.items()}
    store = StarStore(place / "stars.zarr", Ledger(place / "ledger", "a"), stars, size, dtypes)
    begin(store)
    for chunk in range(store.chunks):
        store.write(chunk, {name: values[slice(*store.span(chunk))] for name, values in columns.items()}, {})
    seal(store.path, {})
    start = data.draw(st.integers(0, stars - 1))
    stop = data.draw(st.integers(start + 1, stars))
    for name, values in columns.items():
        assert np.array_equal(zarr.open_consolidated(store.path)[name][:], values)
        assert np.array_equal(store.read([name], start, stop)[name], values[start:stop])


def test_a_task_that_outlives_its_run_writes_nothing(tmp_path):
    old, new = (StarStore(tmp_path / "s.zarr", Ledger(tmp_path / "ledger", name), 2, 2, {"x": "f8"}) for name in "ab")
    begin(old)
    begin(new)
    new.write(0, {"x": np.ones(2)}, {})
    with pytest.raises(RuntimeError, match="later run"):
        old.write(0, {"x": np.zeros(2)}, {})
    assert new.read(["x"], 0, 2)["x"].tolist() == [1, 1]
