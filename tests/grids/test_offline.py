"""`python -m torch_engsf.offline`: one analysis of members' files."""

import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_engsf as te
from torch_engsf._grids.classic import is_cut_short
from torch_engsf.offline import main

USUAL = ["files=in/*.nc", "field=sst", "data.path=buoys.csv", "filter.radius=300", "out=out"]
COUNT, LAT, LON = 6, np.arange(50.0, 46, -1), np.arange(-3.0, 20)
PACKED = {"scale_factor": 0.001, "add_offset": 280.0}


def write_members(form="NETCDF4", kind="f8", group=None, **attrs):
    """Each has a field with one cell of land, and more that must stay as it is."""
    Path("in").mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    for index in range(COUNT):
        with netCDF4.Dataset(f"in/m{index:02}.nc", "w", format=form) as file:
            file.title = f"member {index}"
            for name, values in (("time", [0.0]), ("lat", LAT), ("lon", LON)):
                file.createDimension(name, None if name == "time" else len(values))
                file.createVariable(name, "f8", name)[:] = values
            file["time"].units = "hours since 2024-03-01"
            parent = file.createGroup(group) if group else file
            sst = parent.createVariable("sst", kind, ("time", "lon", "lat"), fill_value=-99)
            sst.setncatts({"units": "K", **attrs})
            sst[0] = 280 + rng.normal() + 0.3 * rng.normal(size=(len(LON), len(LAT)))
            sst[0, 0, 0] = np.ma.masked
            parent.createVariable("salt", "i2", ("time", "lat"))[0] = rng.integers(9, size=4)


def write_buoys(**columns):
    table = {"station": ["a", "b", "c"], "time": "2024-03-01", "lat": [48.5, 47.2, 49.0]}
    table |= {"lon": [-1.5, 0.3, 1.0], "value": [281.0, 280.5, 281.2], "sd": 0.3}
    pd.DataFrame(table | columns).to_csv("buoys.csv", index=False)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_members()
    write_buoys()


@pytest.fixture
def offline(exit_code, monkeypatch, device):
    """Call the command in this process; the result is its error, if it has one."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def call(*arguments):
        given = [*USUAL, "figure=false", f"device={device}", *arguments]
        removed = {x[1:] for x in given if x[0] == "~"}
        kept = [x for x in given if x.lstrip("~").partition("=")[0] not in removed]
        return exit_code(main, "offline", *kept)

    return call


def members_in(folder, group=None):
    paths = sorted(Path(folder).glob("*.nc"))
    fields = [xr.load_dataset(path, group=group).sst.isel(time=0, drop=True) for path in paths]
    return xr.concat(fields, "member").assign_coords(lat=LAT, lon=LON)


def in_process(members, filter, rows=slice(None), outliers=None):
    grid = te.Grid(members)
    observation, y, _ = grid.stations(pd.read_csv("buoys.csv")[rows], outliers=outliers)
    state = grid.pack(members)
    model = te.StateSpaceModel(te.Linear(1.0), observation, state, positions=grid.positions)
    return grid.unpack(
        te.analyse(model, filter, te.State.from_ensemble(state), y[0])[0].ensemble[0]
    )


def described(path):
    """All of a file but the values of sst."""

    def of(group):
        group.set_auto_maskandscale(False)
        variables = {
            name: (
                v.dtype,
                v.dimensions,
                repr(v.__dict__),
                v.filters(),
                name == "sst" or v[:].tobytes(),
            )
            for name, v in group.variables.items()
        }
        dims = [(d.name, d.size, d.isunlimited()) for d in group.dimensions.values()]
        return group.data_model, group.__dict__, dims, variables, [*map(of, group.groups.values())]

    with netCDF4.Dataset(path) as file:
        return of(file)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("layout", "error"),
    [
        ({}, 1e-10),
        ({"form": "NETCDF3_CLASSIC", "kind": "i2", **PACKED}, 0.00051),
        (
            {
                "form": "NETCDF3_64BIT_DATA",
                "kind": "i2",
                "_Unsigned": "true",
                "scale_factor": 0.005,
            },
            0.0026,
        ),
        ({"kind": "f4", "group": "ocean"}, 1e-3),
    ],
)
def test_only_the_field_changes_and_as_in_one_process(offline, layout, error):
    write_members(**layout)
    inputs, group = contents("in"), layout.get("group")
    assert offline() is None
    assert contents("in") == inputs and sorted(os.listdir()) == ["buoys.csv", "in", "out"]  # noqa: PTH208
    assert all(described(path) == described(Path("out", path.name)) for path in inputs)
    before, after = members_in("in", group), members_in("out", group)
    np.testing.assert_allclose(after, in_process(before, te.LETKF(300.0)), atol=error, rtol=0)
    assert after.sel(lon=slice(12, None)).equals(before.sel(lon=slice(12, None)))
    assert abs(after - before).max() > 0.3


@pytest.mark.parametrize("name", ["ensrf", "local_engsf", "engsf", "sir"])
def test_other_filters_draw_the_members_toward_the_readings(offline, name):
    is_local = name in ("ensrf", "local_engsf")
    assert offline(f"filter={name}", *["~filter.radius"] * (not is_local)) is None
    scores = json.loads(Path("out/report/scores.json").read_text())["scores"]["sst"]["used"]
    assert scores["analysis_rmse"] < scores["forecast_rmse"]


def test_the_report(offline, capsys):
    write_buoys(
        station=list("abcde"),
        lat=[48.5, 47.2, 49, 50, 0],
        lon=[-1.5, 0.3, 1, -3, 0],
        value=[281, 280.5, 299, 280, 280],
    )
    assert offline("outliers=3", "withhold=[b]", "figure=true") is None
    before, after = members_in("in"), members_in("out")
    np.testing.assert_allclose(after, in_process(before, te.LETKF(300.0), slice(0, 3, 2), 3))
    fields = xr.load_dataset("out/report/analysis.nc")
    np.testing.assert_allclose(fields.sst_increment, (after - before).mean("member"), atol=1e-10)
    np.testing.assert_allclose(fields.sst_spread, after.std("member", ddof=1))
    table = pd.read_csv("out/report/stations.csv", index_col="station")
    assert list(table.status.str[:7]) == ["used", "withhel", "held ba", "on land", "outside"]
    misses = [281 - x.mean("member").interp(lat=48.5, lon=-1.5).item() for x in (before, after)]
    found = table.loc["a", ["obs_minus_forecast", "obs_minus_analysis", "desroziers_variance"]]
    assert list(found) == pytest.approx([*misses, np.prod(misses)])
    out, err = capsys.readouterr()
    assert "Held back: c (49, 1) at 2024-03-01T00:00:00, sst 299" in out
    assert f"withheld  RMSE {abs(table.obs_minus_forecast['b']):.3g}" in out
    assert "1 outside the grid: e" in err and "100%" in err
    assert Path("out/report/sst.png").read_bytes().startswith(b"\x89PNG")


def test_a_gross_error_that_is_used_is_named(offline, capsys):
    write_buoys(value=[281.0, 28.05, 281.2])
    assert offline() is None
    assert "Warning: Far from the forecast: b (47.2, 0.3) at 2024-03-01" in capsys.readouterr().err


def test_an_unobserved_field_with_levels_follows_within_its_radius(offline):
    for path in Path("in").iterdir():
        with netCDF4.Dataset(path, "r+") as file:
            file.createDimension("depth", 2)
            file.createVariable("depth", "f8", "depth")[:] = [0, 500]
            file.createVariable("twice", "f8", ("depth", "lon", "lat"))[:] = 2 * file["sst"][
                0
            ].filled(np.nan)
    assert "data.field" in offline("field=[sst,twice]")
    assert (
        offline("field=[sst,twice]", "data.field=sst", "data.level=0", "filter.radius=[300,50]")
        is None
    )
    before, after = (xr.load_dataset(f"{folder}/m01.nc") for folder in ("in", "out"))
    np.testing.assert_allclose(after.twice[0], 2 * after.sst[0])
    assert after.twice[1].equals(before.twice[1]) and not after.sst.equals(before.sst)


def test_inflation_before_the_update_stays_within_reach(offline):
    assert offline("prior_inflation=1.5") is None
    before, after = members_in("in"), members_in("out")
    wide = before + 0.5 * (before - before.mean("member"))
    near, far = {"lon": slice(None, 5)}, {"lon": slice(12, None)}
    np.testing.assert_allclose(after.sel(near), in_process(wide, te.LETKF(300.0)).sel(near))
    assert after.sel(far).equals(before.sel(far))


def test_a_loop_with_an_outside_model_equals_one_process(offline):
    def outside_model(x, t=None):
        return 280 + 0.8 * (x - 280)

    values = 280 + 3 * np.random.default_rng(1).normal(size=(4, 3))
    table = pd.read_csv("buoys.csv")
    days = [table.assign(time=f"2024-03-0{k + 1}", value=row) for k, row in enumerate(values)]
    pd.concat(days).to_csv("buoys.csv", index=False)
    grid = te.Grid(first := members_in("in"))
    observation, y, times = grid.stations("buoys.csv")
    model = te.StateSpaceModel(
        te.Map(outside_model), observation, grid.pack(first), positions=grid.positions
    )
    result = te.assimilate(model, te.LETKF(300.0, inflation="adaptive"), y, times, members=COUNT)
    for _ in days:
        assert offline("filter.inflation=adaptive", "carry=carry.json") is None
        for path in Path("out").glob("*.nc"):
            with netCDF4.Dataset(path.replace(Path("in", path.name)), "r+") as file:
                file["sst"][:], file["time"][:] = (
                    outside_model(file["sst"][:]),
                    file["time"][:] + 24,
                )
    learnt = json.loads(Path("carry.json").read_text())["adapted"]["inflation"]
    assert learnt > 1.01 and learnt == pytest.approx(result.state.inflation.item())
    torch.testing.assert_close(grid.pack(members_in("in")), outside_model(result.state.ensemble[0]))


def test_a_window_takes_each_reading_in_one_cycle(offline):
    write_buoys(time=["2024-02-29 21:00", "2024-02-29 23:00", "2024-03-01 03:00"])
    assert offline("window=3") is None
    assert list(pd.read_csv("out/report/stations.csv").station) == ["b", "c"]
    assert "does not reach 2024-03-05" in offline("time=2024-03-05")
    assert offline() is None and members_in("out").equals(members_in("in"))


@pytest.mark.parametrize(
    ("attrs", "message"),
    [({}, "holds only 247.232 to 312.767"), ({"valid_max": np.int16(9000)}, "outside the valid")],
)
def test_a_value_that_does_not_fit_is_an_error(offline, attrs, message):
    write_members(kind="i2", **PACKED, **attrs)
    write_buoys(value=300.0 if attrs else 400.0)
    assert message in offline() and not Path("out").exists()
    assert offline("bounds=[null,288]") is None
    assert members_in("out").max() == pytest.approx(288)


def change(name, index, value):
    with netCDF4.Dataset("in/m03.nc", "r+") as file:
        file[name][index] = value


@pytest.mark.parametrize(
    ("form", "damage", "message"),
    [
        ("NETCDF4", lambda: Path("in/m03.nc").unlink(), "Missing between"),
        ("NETCDF4", lambda: os.truncate("in/m03.nc", 3000), "cut short"),
        ("NETCDF3_CLASSIC", lambda: os.truncate("in/m03.nc", 1000), "cut short"),
        ("NETCDF4", lambda: change("lat", ..., LAT[::-1]), "another grid"),
        ("NETCDF4", lambda: change("sst", (0, 1, 1), np.nan), "which cells are missing"),
        ("NETCDF4", lambda: change("time", 1, 6.0), "holds 2 times"),
    ],
)
def test_a_bad_member_is_named(offline, form, damage, message):
    write_members(form)
    damage()
    error = offline()
    assert "in/m03.nc" in error and message in error and "m04" not in error
    assert sorted(path.name for path in Path().iterdir()) == ["buoys.csv", "in"]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
def test_a_classic_file_cannot_lose_a_byte_unnoticed(form):
    write_members(form)
    change("time", 1, 6.0)
    path = Path("in/m03.nc")
    assert not is_cut_short(path)
    for size in range(path.stat().st_size - 1, 4, -37):
        os.truncate(path, size)
        assert is_cut_short(path)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("out=in", "never overwritten"),
        ("members=7", "each of 7 members"),
        ("field=tos", "give one of 'time', 'lat', 'lon', 'sst', 'salt'"),
        ("filter=iterated_engsf", "needs the model"),
        ("bounds=3", "[LOWER,UPPER]"),
        ("carry=buoys.csv", "no file of this command"),
    ],
)
def test_a_bad_request_changes_nothing(offline, argument, message):
    before = contents(".")
    assert message in offline(argument)
    assert contents(".") == before


def test_a_file_of_the_users_is_not_replaced(offline):
    assert offline("out=007") is None and offline("out=007") is None
    Path("007/m01.nc").write_text("mine")
    assert "007/m01.nc is not as an earlier analysis left it" in offline("out=007")
    assert Path("007/m01.nc").read_text() == "mine"


def test_a_full_disk_leaves_the_earlier_result(offline):
    assert offline() is None
    before, limits = contents("."), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        error = offline("prior_inflation=2")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "could not be written" in error and contents(".") == before


def test_a_killed_call_leaves_no_result_and_can_be_made_again(offline):
    dying = (
        "import os, signal, torch_engsf.offline, torch_engsf._offline.report as report;"
        "report.write = lambda *_: os.kill(os.getpid(), signal.SIGKILL);"
        "torch_engsf.offline.main()"
    )
    arguments = [sys.executable, "-c", dying, *USUAL, "carry=carry.json"]
    assert subprocess.run(arguments, check=False, capture_output=True).returncode == -signal.SIGKILL
    assert not Path("out").exists() and not Path("carry.json").exists()
    assert offline("carry=carry.json") is None
    assert sorted(path.name for path in Path().iterdir()) == [
        "buoys.csv",
        "carry.json",
        "in",
        "out",
    ]


@pytest.mark.parametrize(("most", "block"), [(1000, 75), (1, 300)])
def test_a_large_grid_gets_blocks_that_fit_the_memory(offline, monkeypatch, most, block):
    monkeypatch.setattr("torch_engsf._offline.update._FEW_VARIABLES", 50)
    monkeypatch.setattr("torch_engsf._offline.update._MOST_LISTED", most)
    assert offline() is None
    expected = in_process(members_in("in"), te.LETKF(300.0, block=block))
    np.testing.assert_allclose(members_in("out"), expected)


def test_an_automatic_radius_is_found_from_the_members_and_can_be_given_again(offline, capsys):
    assert not offline("filter.radius=auto")
    (report,) = Path("out").rglob("scores.json")
    radius = json.loads(report.read_text())["radius"]
    assert f"radius {radius}" in capsys.readouterr().out
    assert radius > 300  # the members share one offset all over
    again = [f"filter.radius={radius}", "filter.inflation=adaptive", "filter.rotate=true"]
    assert not offline(*again, "out=again")
    xr.testing.assert_equal(*(xr.load_dataset(f"{out}/m00.nc") for out in ("out", "again")))
