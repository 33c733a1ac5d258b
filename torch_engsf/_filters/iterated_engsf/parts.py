"""How the likelihood is cut into parts, and how far back each one reaches."""

from typing import NamedTuple


class Part(NamedTuple):
    """The power `share` of the likelihood, applied to the ensemble of `lag` cycles ago."""

    share: float
    lag: int


def plan_parts(count: int, window: int) -> tuple[Part, ...]:
    """`count` parts, of which the last is applied at the present time."""
    # Parts grow as the ensemble narrows and the model acts more linearly on it. The last is
    # small, because no forecast follows that would put the members back on the attractor.
    sizes = [*range(1, count), 1]
    # The window closes over the last third, which mends what the long forecasts got wrong.
    closing = count // 3 if window > 1 else 0
    lags = [window] * (count - 1 - closing)
    lags += [1 + (window - 1) * left // closing for left in reversed(range(closing))]
    return tuple(Part(size / sum(sizes), lag) for size, lag in zip(sizes, [*lags, 0], strict=True))
