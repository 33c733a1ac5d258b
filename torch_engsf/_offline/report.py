"""What people read of an analysis: fields, a table of stations, and a summary."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from torch_engsf._errors import warn
from torch_engsf._files import write_table
from torch_engsf._grids.stations import described
from torch_engsf._loop.health.gross_errors import gross_miss
from torch_engsf._offline.members import Ensemble
from torch_engsf._offline.request import Request
from torch_engsf._offline.selection import HELD_BACK, USED, WITHHELD, Selection
from torch_engsf._offline.update import Outcome

FIELDS, STATIONS, SCORES = "analysis.nc", "stations.csv", "scores.json"
_LISTED = 8  # readings that were held back
_MEANINGS = {
    "mean": "analysis mean",
    "spread": "analysis standard deviation",
    "increment": "analysis mean minus forecast mean",
    "forecast_spread": "forecast standard deviation, after any inflation,",
}


def write(
    folder: Path, request: Request, ensemble: Ensemble, selection: Selection, outcome: Outcome
) -> list[str]:
    """Fill the report's `folder`, and return the lines to print."""
    fields = _fields(ensemble, outcome)
    fields.to_netcdf(folder / FIELDS, engine="netcdf4")
    table = _stations(selection, outcome, request.config["outliers"])
    _warn_of_gross_errors(table, selection.readings.axes, len(outcome.members))
    write_table(table, folder / STATIONS)
    scores = {str(name): _scores(rows) for name, rows in table.groupby("field", sort=False)}
    used = {"radius": request.filter.radius, "block": request.filter.block}
    content = {"scores": scores, **used, "config": request.config}
    (folder / SCORES).write_text(json.dumps(content, indent=1), "utf-8")
    if request.config["figure"]:
        from torch_engsf._offline.maps import draw_maps

        for name, layout in ensemble.grid._fields.items():
            if png := draw_maps(layout, fields, table[table["field"] == name]):
                (folder / f"{name}.png").write_bytes(png)
    return _lines(request, table, selection.readings.axes, scores, outcome)


def _fields(ensemble: Ensemble, outcome: Outcome) -> xr.Dataset:
    mean, grid = outcome.members.mean(0), ensemble.grid
    increment = torch.where(outcome.moved, mean - outcome.before.mean(0), 0.0)
    states = (mean, outcome.members.std(0), increment, outcome.before.std(0))
    dataset = grid._rest.drop_encoding()
    for (kind, meaning), state in zip(_MEANINGS.items(), states, strict=True):
        for name, field in grid.unpack(state).items():
            attrs = {
                key: field.attrs[key] for key in ("units", "grid_mapping") if key in field.attrs
            }
            attrs["long_name"] = f"{meaning} of {field.attrs.get('long_name', name)}"
            dataset[f"{name}_{kind}"] = field.dims, field.data, attrs
    for variable in dataset.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
    return dataset


def _stations(selection: Selection, outcome: Outcome, outliers: float | None) -> pd.DataFrame:
    readings, status = selection.readings, selection.status
    frame, is_placed = readings.frame, np.isin(status, (USED, WITHHELD))
    table = frame[["station", "time", "field", *readings.axes, "level", "value", "sd"]].copy()
    labels = {time: readings.label(time) for time in frame["time"].dropna().unique()}
    table["time"] = frame["time"].map(labels)
    for name, members in (("forecast", outcome.before), ("analysis", outcome.members)):
        table[name] = table[f"{name}_spread"] = np.nan
        if is_placed.any():
            seen = selection.placed.observation(is_placed, 1.0)(members[None], torch.zeros(()))
            seen = seen[0].double().numpy()
            table.loc[is_placed, [name, f"{name}_spread"]] = np.c_[
                seen.mean(0), seen.std(0, ddof=1)
            ]
    before, after = (table["value"] - table[name] for name in ("forecast", "analysis"))
    size = before / np.hypot(table["forecast_spread"], table["sd"])
    status = np.where((status == USED) & (size.abs() > (outliers or np.inf)), HELD_BACK, status)
    # Desroziers et al. (2005): the product of the two misses has the noise's variance as its mean.
    product = (before * after).where(status == USED)
    names = table["station"] if (table["station"] != "").any() else table.index.to_series()
    variance = product.groupby([names, table["field"]]).transform("mean")
    return table.assign(
        obs_minus_forecast=before,
        obs_minus_analysis=after,
        predicted_sds=size,
        desroziers_variance=product,
        desroziers_sd=variance.where(variance >= 0) ** 0.5,
        status=status,
    )


def _warn_of_gross_errors(table: pd.DataFrame, axes: list[str], members: int) -> None:
    far = table[(table["status"] == USED) & (table["predicted_sds"].abs() > gross_miss(members))]
    if len(far):
        warn(
            f"Far from the forecast: {_misses(far, axes)[0]}; {len(far)} such in all. If they are "
            "errors, the analysis is spoilt: remove them, or give outliers=3. If not, check the "
            "units and the sds, or give prior_inflation=."
        )


def _misses(rows: pd.DataFrame, axes: list[str]) -> list[str]:
    """The largest of these readings, in words."""
    return [
        f"{described(row, axes)}{'' if pd.isna(row['time']) else ' at ' + row['time']}, "
        f"{row['field']} {row['value']:.6g}, off by {row['obs_minus_forecast']:+.3g} or "
        f"{abs(row['predicted_sds']):.1f} sds"
        for _, row in rows.loc[rows["predicted_sds"].abs().nlargest(_LISTED).index].iterrows()
    ]


def _scores(rows: pd.DataFrame) -> dict[str, Any]:
    scores: dict[str, Any] = {"readings": rows["status"].value_counts().to_dict()}
    for status in (USED, WITHHELD):
        if len(own := rows[rows["status"] == status]):
            scores[status] = {
                "forecast_rmse": _rms(own["obs_minus_forecast"]),
                "analysis_rmse": _rms(own["obs_minus_analysis"]),
                "forecast_spread": _rms(own["forecast_spread"]),
                "analysis_spread": _rms(own["analysis_spread"]),
                "sd": _rms(own["sd"]),
            }
    if (variance := rows["desroziers_variance"].mean()) >= 0:
        scores["desroziers_sd"] = float(variance) ** 0.5
    return scores


def _lines(
    request: Request,
    table: pd.DataFrame,
    axes: list[str],
    scores: dict[str, Any],
    outcome: Outcome,
) -> list[str]:
    filter, (count, dim) = request.filter, outcome.members.shape
    settings = [
        f"{key} {getattr(filter, key)}" for key in ("radius", "block") if getattr(filter, key)
    ]
    lines = [", ".join([f"{count} members of {dim:,} variables", type(filter).__name__, *settings])]
    times = sorted(table["time"].dropna().unique())
    when = " to ".join(dict.fromkeys(times[:1] + times[-1:]))
    for name, own in scores.items():
        counts = ", ".join(f"{number:,} {status}" for status, number in own["readings"].items())
        lines.append(f"Readings of {name}{when and ' at '}{when}: {counts}")
        lines += [
            f"  {status:8}  RMSE {x['forecast_rmse']:.3g} -> {x['analysis_rmse']:.3g}, "
            f"spread {x['forecast_spread']:.3g} -> {x['analysis_spread']:.3g}"
            for status in (USED, WITHHELD)
            if (x := own.get(status))
        ]
        if "desroziers_sd" in own:
            lines.append(
                f"  noise     sd {own[USED]['sd']:.3g} as stated, "
                f"{own['desroziers_sd']:.3g} by Desroziers' estimate"
            )
    held = table[table["status"] == HELD_BACK]
    lines += [f"Held back: {miss}" for miss in _misses(held, axes)]
    if len(held) > _LISTED:
        lines.append(f"Held back: {len(held) - _LISTED:,} more, which are in {STATIONS}")
    if filter.inflation is None and (learnt := outcome.carried.adapted.get("inflation")):
        kept = f"after {outcome.carried.cycles} calls, kept in {request.carry}"
        advice = "from this call alone; give carry=FILE to build on it in the next"
        lines.append(f"Inflation {learnt:.4f} {kept if request.carry else advice}")
    return lines


def _rms(values: "pd.Series[float]") -> float:
    return float((values**2).mean() ** 0.5)
