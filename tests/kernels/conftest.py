from importlib import import_module

import pytest

from torch_engsf._kernels import library
from torch_engsf._loop.on_kernels.stretch import _Stretch


@pytest.fixture(params=library.variants())
def variant(request, monkeypatch):
    """Each instruction set that this processor runs. One that was not built is a failure."""
    assert not isinstance(library.load(), str), library.load()
    module = import_module(f"_torch_engsf_kernels.{request.param}")
    monkeypatch.setattr(library, "load", lambda: module)


@pytest.fixture
def handed_over(monkeypatch):
    """Lists the cycles that the kernels left to torch."""
    cycles, take = [], _Stretch._take_through_torch

    def noted(self):
        cycles.append(int(self._reached[self._needs_torch.bool()].min()))
        take(self)

    monkeypatch.setattr(_Stretch, "_take_through_torch", noted)
    return cycles
