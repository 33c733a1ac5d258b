"""Without a truth, whether the noise settings are plausible.

If they are, the standardised innovations `(y - h̄) / sd` have mean 0 and mean square 1, and each
is uncorrelated with the one before.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_engsf._execution.arrays import Arrays
from torch_engsf._models.likelihood import Likelihood
from torch_engsf._reports.summary import number, runs_by_setting
from torch_engsf._setup.experiment import Experiment
from torch_engsf._setup.measured import Measured

_FEWEST, _FEWEST_TO_PASS = 10, 30
_LEVEL, _Z = 0.01, 2.576  # of each two-sided test
# With much data any model is significantly wrong; faults smaller than these are let pass.
_SCALE_TOLERANCE, _TOLERANCE = 1.25, 0.1


def diagnose_columns(
    experiment: Experiment, data: Measured, series: Arrays
) -> list[dict[str, Any]]:
    """A verdict for each column, and for each setting if the runs try several on one series."""
    first = experiment.config["burn_in"] if experiment.config["burn_in"] < data.cycles else 0
    z = (series["innovation"] / series["innovation_std"])[:, first:]
    is_gaussian = not isinstance(experiment.model.observation, Likelihood)
    groups = runs_by_setting(experiment.per_run()) if len(data.file.y) == 1 else []
    return [
        diagnose(name, z[runs, :, index], len(runs) // len(data.file.y), is_gaussian)
        | ({"setting": setting} if setting else {})
        for setting, runs in groups or [({}, list(range(len(z))))]
        for index, name in enumerate(data.file.names)
    ]


def diagnose(name: str, z: NDArray[Any], copies: int, is_gaussian: bool = True) -> dict[str, Any]:
    """Judge one column's standardised innovations `(batch, T)`, NaN where there is none.

    Args:
        name: the column.
        z: its innovations.
        copies: how many runs saw the same data, and so add no evidence.
        is_gaussian: whether the noise is meant to be; if not, heavy tails are no fault.
    """
    is_known = np.isfinite(z)
    values, runs = z[is_known].astype(np.float64), is_known.nonzero()[0]
    count = len(values) // copies
    if count < _FEWEST:
        explanation = f"There are too few values ({count}) to judge the noise settings."
        return {"name": name, "count": count, "verdict": "too_few", "explanation": explanation}
    mean, mean_square = values.mean(), np.square(values).mean()
    centred = values - mean
    with np.errstate(invalid="ignore"):
        correlation = (centred[1:] * centred[:-1])[runs[1:] == runs[:-1]].sum() / (
            centred @ centred
        )
    # The mean square scatters like that of this many Gaussian values.
    kurtosis = 3.0 if is_gaussian or not mean_square else np.mean(values**4) / mean_square**2
    freedom = 2 * count / max(2.0, kurtosis - 1)
    verdict, explanation = _judge(count, freedom, mean, mean_square, correlation)
    return {
        "name": name,
        "count": count,
        "verdict": verdict,
        "explanation": explanation,
        "mean": number(mean),
        "mean_square": number(mean_square),
        "autocorrelation": number(correlation),
        "within_95": number((np.abs(values) < 1.96).mean()),
    }


def _judge(
    count: int, freedom: float, mean: float, mean_square: float, correlation: float
) -> tuple[str, str]:
    from scipy.special import chdtri  # a slow import

    size = f"prediction errors are {math.sqrt(mean_square):.2f} times the size expected"
    limit = max(_Z / math.sqrt(count), _TOLERANCE)
    if mean_square > max(chdtri(freedom, _LEVEL / 2) / freedom, _SCALE_TOLERANCE):
        return "overconfident", (
            f"The noise settings are too small: {size}, so the bands are too narrow. Raise the "
            "model's or the observations' noise, or look for outliers."
        )
    if mean_square < min(chdtri(freedom, 1 - _LEVEL / 2) / freedom, 1 / _SCALE_TOLERANCE):
        return "underconfident", (
            f"The noise settings are too large: {size}, so the bands are too wide. Lower the "
            "model's or the observations' noise."
        )
    if abs(mean) > limit:
        return "biased", (
            f"The predictions are too {'low' if mean > 0 else 'high'}, by {abs(mean):.2f} standard "
            "deviations on average. Look for an offset or a trend that the model lacks."
        )
    if abs(correlation) > limit:
        return "correlated", (
            f"Successive prediction errors are correlated ({correlation:+.2f}). "
            f"{'Raise' if correlation > 0 else 'Lower'} the model's noise relative to the "
            "observations'."
        )
    # A fault that is not significant may still be there, if there are few values to show it.
    is_near = 1 / _SCALE_TOLERANCE <= math.sqrt(mean_square) <= _SCALE_TOLERANCE
    if count < _FEWEST_TO_PASS or not is_near:
        return "too_few", (
            f"There are too few values ({count}) to tell whether the noise settings are right: "
            f"so far, {size}."
        )
    return "plausible", f"The noise settings are plausible: {size}, unbiased and uncorrelated."
