import logging
import sys

import pytest


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)


@pytest.fixture
def call(monkeypatch):
    """Call a command's `main` in this process; the result is its error, if it has one."""
    root = logging.getLogger()
    monkeypatch.setattr(root, "handlers", [])  # Hydra sets up logging
    monkeypatch.setattr(root, "level", root.level)

    def call(main, arguments):
        monkeypatch.setattr(sys, "argv", ["command", *arguments.split()])
        try:
            main()
        except SystemExit as stop:
            return stop.code or None
        return None

    return call
