"""A run's summary as text."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torch_engsf._reports.predictions import COVERAGE
from torch_engsf._reports.summary import average, runs_by_setting

_IN_TABLE = (
    *("rmse", "forecast_rmse", "rmse_all_steps", "smoothed_rmse"),
    *("spread", "crps", "ess", "radius", "log_likelihood"),
)
_IN_ROWS = ("rmse", "spread", "crps", "log_likelihood")  # of a table with a row for each setting
_PREDICTION_DIGITS = {
    "rmse": "#.4g",
    "crps": "#.4g",
    "coverage": ".1%",
    "skill": ".3f",
    "efficiency": ".3f",
}
_LISTED = 5  # failed runs, and verdicts
_MOST_ROWS = 40


def summary_text(summary: dict[str, Any], has_members: bool) -> str:
    """All that is printed at the end of a run."""
    parts = [_failures(summary), _failed_members(summary), _fitted(summary)]
    if len(summary["failed"]) < len(summary["seeds"]):
        scores = _by_setting(summary) if summary["per_run"] else _means(summary, has_members)
        if summary["forecasts_per_cycle"] > 1:
            scores += f"\nwith {summary['forecasts_per_cycle']} one-cycle forecasts a cycle"
        parts += [scores, _last_estimates(summary), _predictions(summary), _outlook(summary)]
        parts += [_outliers(summary), _verdicts(summary)]
    rate = summary["run_cycles_per_second"]
    parts.append(
        f"{rate:{',.0f' if rate >= 10 else '.2g'}} run-cycles per second, after "
        f"{summary['compile_seconds']:.1f} s of warm-up"
    )
    return "\n" + "\n\n".join(part for part in parts if part)


def entry_label(entry: Mapping[str, Any]) -> str:
    """The name of a component, with the runs' setting if they try several."""
    return str(entry["name"] + (f" ({_settings(entry['setting'])})" if "setting" in entry else ""))


def _failures(summary: dict[str, Any]) -> str:
    failed = summary["failed"]
    cases = [f"seed {run['seed']} in cycle {run['cycle']}" for run in failed[:_LISTED]]
    return (
        f"{len(failed)} of {len(summary['seeds'])} runs failed ({', '.join(cases)}"
        f"{', ...' if len(failed) > _LISTED else ''}), so the batch has no mean."
        if failed
        else ""
    )


def _failed_members(summary: dict[str, Any]) -> str:
    counts = [count for count in summary["failed_members"] if count]
    where = f", in {len(counts)} of {len(summary['seeds'])} runs" * (len(summary["seeds"]) > 1)
    return f"{sum(counts):,} failed members were replaced{where}." if counts else ""


def _fitted(summary: dict[str, Any]) -> str:
    rows = [["fitted", "value", "stderr"]]
    for key, found in summary.get("fitted", {}).items():
        values, errors = (np.array(found[name], object) for name in ("value", "stderr"))
        for index in np.ndindex(values.shape):
            name = key + "".join(f"[{place}]" for place in index)
            rows.append(
                [name, _cell(values.item(index), "#.6g"), _cell(errors.item(index), "#.3g")]
            )
    return _aligned(rows) if rows[1:] else ""


def _means(summary: dict[str, Any], has_members: bool) -> str:
    prefix = "survivors_" if summary["failed"] else ""
    rows = [["survivors only" if summary["failed"] else "", "mean", "stderr"]]
    for name in _IN_TABLE:
        if name in summary["metrics"] and (has_members or name != "ess"):
            mean, stderr = (summary["metrics"][name][prefix + key] for key in ("mean", "stderr"))
            rows.append([name, _score(name, mean), _cell(stderr, "#.2g")])
    return _aligned(rows)


def _by_setting(summary: dict[str, Any]) -> str:
    """Different models have no mean worth printing."""
    names = [name for name in _IN_ROWS if name in summary["metrics"]]
    scores = {name: np.array(summary["metrics"][name]["per_seed"], float) for name in names}
    rows = [[*summary["per_run"], "runs", *names]]
    for setting, runs in runs_by_setting(summary["per_run"]):
        means = [_score(name, average(scores[name][runs])["mean"]) for name in names]
        rows.append([*map(_setting, setting.values()), str(len(runs)), *means])
    return _aligned(rows)


def _last_estimates(summary: dict[str, Any]) -> str:
    estimates = summary["last_estimates"]
    if not estimates:
        return ""
    rows = [["last estimate", *next(iter(estimates.values()))]]
    for run, label in _distinct_runs(summary).items():
        for name, found in estimates.items():
            cells = [_cell(v[run], "#.3g" if key == "sd" else "#.6g") for key, v in found.items()]
            rows.append([f"{name} ({label})" if label else name, *cells])
    return _aligned(rows)


def _predictions(summary: dict[str, Any]) -> str:
    entries = [entry for entry in summary.get("predictions", []) if entry["count"]]
    rows = [["predicted", "lead", "rmse", "crps", f"in {COVERAGE:.0%} band", "skill", "efficiency"]]
    for entry in entries:
        cells = [_cell(entry[name], digits) for name, digits in _PREDICTION_DIGITS.items()]
        rows.append([entry_label(entry), str(entry["lead"]), *cells])
    return _aligned(rows) if entries else ""


def _outlook(summary: dict[str, Any]) -> str:
    shown = ("mean", "q2.5", "q97.5")
    rows = [["forecast", "time", "mean", "2.5%", "97.5%"]]
    for row in summary.get("outlook", []):
        rows.append([_named(row), str(row["time"]), *(_cell(row[key], "#.5g") for key in shown)])
    return _aligned(rows) if rows[1:] else ""


def _outliers(summary: dict[str, Any]) -> str:
    count, latest = (summary.get("outliers", {}).get(key) for key in ("count", "latest"))
    if not count:
        return "" if count is None else "No reading was held back as an outlier."
    rows = [["held back", "time", "value", "size (sds)"]]
    for row in latest:
        time = row["time"] if isinstance(row["time"], str) else f"{row['time']:.12g}"
        rows.append([_named(row), time, _cell(row["value"], ".6g"), _cell(row["size"], "+.3g")])
    more = f"\nThese are the latest of {count:,} outliers; outliers.csv has them all."
    return _aligned(rows) + (more if count > len(latest) else "")


def _named(row: dict[str, Any]) -> str:
    run = f"seed {row['seed']}" if "seed" in row else row.get("series")
    return str(row["name"] + (f" ({run})" if run else ""))


def _distinct_runs(summary: dict[str, Any]) -> dict[int, str]:
    """One run of each series or setting, with what tells it from the others."""
    if len(summary.get("series") or []) > 1:
        return dict(enumerate(summary["series"]))
    if summary["per_run"]:
        groups = runs_by_setting(summary["per_run"])
        return {runs[0]: _settings(setting) for setting, runs in groups}
    failed, seeds = {run["seed"] for run in summary["failed"]}, summary["seeds"]
    run = next(run for run, seed in enumerate(seeds) if seed not in failed)
    return {run: f"seed {seeds[run]}" if len(seeds) > 1 else ""}


def _verdicts(summary: dict[str, Any]) -> str:
    columns = summary.get("innovations", [])
    lines = [f"{entry_label(column)}: {column['explanation']}" for column in columns[:_LISTED]]
    more = [f"summary.json has {len(columns) - _LISTED} more verdicts."]
    return "\n".join(lines + (more if len(columns) > _LISTED else []))


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    shown = rows[: _MOST_ROWS + 1]
    first, *others = (max(map(len, column)) for column in zip(*shown, strict=True))
    widths = [max(12, width + 2) for width in others]
    lines = [
        row[0].ljust(max(16, first)) + "".join(map(str.rjust, row[1:], widths)) for row in shown
    ]
    if len(shown) < len(rows):
        lines.append(f"summary.json has {len(rows) - len(shown)} more rows.")
    return "\n".join(lines)


def _settings(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key}={_setting(value)}" for key, value in setting.items())


def _setting(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _score(name: str, value: float | None) -> str:
    return _cell(value, ".2f" if name == "log_likelihood" else "#.4g")


def _cell(value: float | None, digits: str) -> str:
    return "-" if value is None else format(value, digits).removesuffix(".")
