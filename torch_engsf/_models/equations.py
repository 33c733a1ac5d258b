"""The former home of `Flow`."""

from torch_engsf._models.dynamics import Flow as Flow
