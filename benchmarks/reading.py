"""`read_observations` against `pandas.read_csv`, in time and in memory.

    python benchmarks/reading.py --memory

`read_csv` is told the separator and the decimal mark, and leaves dates as text.
"""

import argparse
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numpy as np
import pandas as pd

import torch_engsf as te

# The peak of resident memory that one call adds to a fresh process, on Linux.
PEAK = """
import re, pandas as pd, torch_engsf as te
def kilobytes(name):
    return int(re.search(name + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
{function}({small!r}, **{options!r})
open("/proc/self/clear_refs", "w").write("5")
before = kilobytes("VmRSS")
{function}({path!r}, **{options!r})
print((kilobytes("VmHWM") - before) / 1e3)
"""


def cases(rows: int) -> dict[str, tuple[pd.DataFrame, dict, dict]]:
    """Each table, the options of `to_csv` and `read_csv`, and those of `read_observations`."""
    random = np.random.default_rng(0)
    values = {name: random.normal(10, 3, rows).round(3) for name in ("level", "flow")}
    values["flow"][random.random(rows) < 0.05] = np.nan
    dates = pd.date_range("2020-01-01", periods=rows, freq="10min")
    parts = {name: getattr(dates, name) for name in ("year", "month", "day", "hour", "minute")}
    wells = {
        "series": [f"well {i % 20}" for i in range(rows)],
        "date": dates[np.arange(rows) // 20],
    }
    hours = {"time_unit": "hour"}
    tables = {
        "numbers": ({"t": range(rows)}, {}, {}),
        "numbers between blanks": ({"t": range(rows)}, {"sep": " "}, {}),
        "ISO dates": ({"date": dates}, {}, hours),
        "ISO dates, 20 series": (wells, {}, hours),
        "31.01.2024 12:00, decimal commas": (
            {"date": dates.strftime("%d.%m.%Y %H:%M")},
            {"sep": ";", "decimal": ","},
            hours,
        ),
        "dates in five columns": (parts, {}, hours | {"time": list(parts)}),
    }
    return {name: (pd.DataFrame(time | values), *rest) for name, (time, *rest) in tables.items()}


def peak_megabytes(function: str, path: Path, small: Path, options: dict) -> float:
    code = PEAK.format(function=function, path=str(path), small=str(small), options=options)
    return float(subprocess.check_output([sys.executable, "-c", code]))


def compare(name: str, frame: pd.DataFrame, dialect: dict, options: dict, memory: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path, small = Path(folder, "all.csv"), Path(folder, "small.csv")
        frame.to_csv(path, index=False, na_rep="NA", **dialect)
        frame.head(2000).to_csv(small, index=False, na_rep="NA", **dialect)
        total = np.nansum(te.read_observations(path, **options).y)
        assert np.isclose(total, frame.level.sum() + frame.flow.sum())
        calls = (
            lambda: te.read_observations(path, **options),
            lambda: pd.read_csv(path, **dialect),
        )
        ours, theirs = np.min([[timeit.timeit(f, number=1) for f in calls] for _ in range(5)], 0)
        row = f"| {name} | {path.stat().st_size / 1e6:.1f} | {ours:.3f} | {ours / theirs:.1f} |"
        if memory:
            row += f" {peak_megabytes('te.read_observations', path, small, options):.0f} |"
            row += f" {peak_megabytes('pd.read_csv', path, small, dialect):.0f} |"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--memory", action="store_true", help="also measure memory (Linux only)")
    arguments = parser.parse_args()
    heads = ["times", "file, MB", "seconds", "× `read_csv`"]
    heads += ["peak, MB", "`read_csv`'s peak, MB"] if arguments.memory else []
    print(f"| {' | '.join(heads)} |\n{'|---' * len(heads)}|")
    for name, case in cases(arguments.rows).items():
        print(compare(name, *case, arguments.memory), flush=True)


if __name__ == "__main__":
    main()
