import os

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device that the suite runs on")
    parser.addoption("--kernels", help="a build folder whose kernels replace the installed ones")


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" in os.environ:  # workers already fill the cores
        torch.set_num_threads(1)
        os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def device(request):
    """Where models and data go, and what commands get as `device=`."""
    return torch.device(request.config.getoption("--device"))
