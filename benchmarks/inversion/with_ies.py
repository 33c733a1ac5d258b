"""ES-MDA of `iterative_ensemble_smoother`, in float64 and in place."""

import numpy as np
from iterative_ensemble_smoother import ESMDA
from task import NOISE, report


def solve(members, y, forward, seed, passes, growth, truncation):
    alpha = float(growth) ** np.arange(passes)[::-1]
    smoother = ESMDA(np.full(len(y), NOISE), y, alpha=alpha, seed=seed)
    x = members.T.copy(order="K")
    for _ in range(passes):
        smoother.prepare_assimilation(Y=forward(x.T).T, truncation=truncation, overwrite=True)
        x = smoother.assimilate_batch(X=x, overwrite=True)
    return x.T


report(solve)
