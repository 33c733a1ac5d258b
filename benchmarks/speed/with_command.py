"""The command as users run it, with its truth, scores, TensorBoard and checkpoints."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from protocol import read_task

task = read_task()
with tempfile.TemporaryDirectory() as folder:
    overrides = [*task.command.split(), f"device={task.device}", f"hydra.run.dir={folder}/run"]
    command = [sys.executable, "-m", "torch_engsf.run", *overrides]
    subprocess.run(command, check=True, capture_output=True)
    summary = json.loads(Path(folder, "run", "summary.json").read_text())
result = {
    "rate": summary["run_cycles_per_second"],
    "rmse": summary["metrics"]["rmse"]["mean"],
    "compile_seconds": 0.0,
    "peak_megabytes": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3,
}
print(json.dumps(result))
