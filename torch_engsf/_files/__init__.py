"""Users' data files, read and written. pyarrow and pandas load on first use, and torch never."""

from torch_engsf._files.observations import Observations, describe, time_of
from torch_engsf._files.reading import read_observations
from torch_engsf._files.sensors import merge_sensors
from torch_engsf._files.writing import write_table

__all__ = [
    "Observations",
    "describe",
    "merge_sensors",
    "read_observations",
    "time_of",
    "write_table",
]
