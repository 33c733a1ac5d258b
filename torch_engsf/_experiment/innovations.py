"""Without a truth, whether the noise settings are plausible.

If they are, the standardised innovations `(y - h̄) / sd` have mean 0 and mean square 1, and each
is uncorrelated with the one before.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from torch_engsf._experiment.summary import number

_FEWEST = 10
_LEVEL, _Z = 0.01, 2.576  # of each two-sided test
# With much data any model is significantly wrong; faults smaller than these are let pass.
_SCALE_TOLERANCE, _TOLERANCE = 1.25, 0.1


def diagnose(name: str, z: NDArray[Any], copies: int) -> dict[str, Any]:
    """Judge one column's standardised innovations `(batch, T)`, NaN where there is none.

    Args:
        name: the column.
        z: its innovations.
        copies: how many runs saw the same data, and so add no evidence.
    """
    is_known = np.isfinite(z)
    values, runs = z[is_known].astype(np.float64), is_known.nonzero()[0]
    count = len(values) // copies
    if count < _FEWEST:
        explanation = f"Too few values ({count}) to judge the noise settings."
        return {"name": name, "count": count, "verdict": "too_few", "explanation": explanation}
    mean, mean_square = values.mean(), np.square(values).mean()
    centred = values - mean
    with np.errstate(invalid="ignore"):
        correlation = (centred[1:] * centred[:-1])[runs[1:] == runs[:-1]].sum() / (
            centred @ centred
        )
    verdict, explanation = _judge(count, mean, mean_square, correlation)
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


def _judge(count: int, mean: float, mean_square: float, correlation: float) -> tuple[str, str]:
    size = f"prediction errors are {math.sqrt(mean_square):.2f} times the size expected"
    limit = max(_Z / math.sqrt(count), _TOLERANCE)
    if mean_square > max(chdtri(count, _LEVEL / 2) / count, _SCALE_TOLERANCE):
        return "overconfident", (
            f"The noise settings are too small: {size}, so the bands are too narrow. Raise the "
            "model's or the observations' noise, or look for outliers."
        )
    if mean_square < min(chdtri(count, 1 - _LEVEL / 2) / count, 1 / _SCALE_TOLERANCE):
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
    return "plausible", f"The noise settings are plausible: {size}, unbiased and uncorrelated."
