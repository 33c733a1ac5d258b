"""One call of `python -m torch_engsf.paper`."""

from pathlib import Path

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torch_engsf._commands.paper import bimodal, double_well, lorenz63, lorenz95
from torch_engsf._commands.paper.report import write_report
from torch_engsf._commands.paper.settings import read_settings
from torch_engsf._commands.paper.study import Study
from torch_engsf._reports.plots.style import house_style

_REPORTS = {1: bimodal.report, 2: double_well.report, 3: lorenz63.report, 4: lorenz95.report}


@torch.no_grad()
def reproduce(composed: DictConfig) -> None:
    """Compute, draw and tabulate each chosen example, in a folder of its own."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    settings = read_settings(composed)
    shared = {key: settings[key] for key in ("seed", "device")}
    studies = {
        number: Study(settings[f"example{number}"] | shared, folder / f"example{number}")
        for number in settings["example"]
    }
    for number, study in studies.items():
        with house_style():
            print(write_report(_REPORTS[number](study), study.folder), flush=True)
    print(f"Figures, tables and TensorBoard events are in {folder}")
