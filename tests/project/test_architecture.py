"""Imports run one way, and nothing is public by accident."""

import ast
from pathlib import Path

import pytest

import torch_engsf as te

PACKAGE = Path(te.__file__).parent
CORE = ["_errors", "_compile", "_maths", "_models", "_filters", "_loop"]
COMMANDS = ["run", "compare", "paper"]
LAYERS = [*CORE, "_files", "_plots", "_experiment", "_comparison", "_paper", *COMMANDS]
OUTSIDE_THE_CORE = ("hydra", "omegaconf", "matplotlib", "pandas", "pathlib", "tqdm", "tensorboard")


def imported_by(layer):
    modules = []
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules.append(node.module)
    return [module.split(".") for module in modules]


def test_every_module_has_a_layer():
    found = {path.stem for path in PACKAGE.glob("*.py")}
    found |= {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert found == {*LAYERS, "__init__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_earlier_ones(layer):
    used = {parts[1] for parts in imported_by(layer) if parts[0] == "torch_engsf" and parts[1:]}
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("layer", CORE)
def test_the_core_knows_nothing_of_configs_files_or_plots(layer):
    assert not [parts for parts in imported_by(layer) if set(parts) & set(OUTSIDE_THE_CORE)]


def test_only_the_listed_names_are_public():
    assert {name for name in vars(te) if name[0] != "_"} - {*COMMANDS} == set(te.__all__)
