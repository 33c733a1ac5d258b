"""Users' data files, read and written. pandas is loaded on first use, and torch never."""

from torch_engsf._files.observations import Observations
from torch_engsf._files.reading import read_observations
from torch_engsf._files.sensors import merge_sensors
from torch_engsf._files.writing import write_table

__all__ = ["Observations", "merge_sensors", "read_observations", "write_table"]
