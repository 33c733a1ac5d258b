import csv

import numpy as np
import pandas as pd
import pytest

from torch_engsf._errors import InputError
from torch_engsf._files import write_table


@pytest.mark.parametrize(
    ("name", "written"),
    [
        *((name, f"'{name}") for name in ("=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "-2+3")),
        ("a;=1", "a;'=1"),
        *((name, name) for name in ("well-2", "-5", "Süd", "2024-01-31")),
    ],
)
@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_names_never_become_formulas(tmp_path, name, written, container):
    write_table(container({name: [name, None], "mean": [-0.1, np.nan]}), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [[written, "mean"], [written, "-0.1"], ["", ""]]
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_columns_need_one_length(tmp_path):
    with pytest.raises(InputError, match="same length"):
        write_table({"a": [1], "b": [1, 2]}, tmp_path / "a.csv")
