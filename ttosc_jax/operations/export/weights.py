"""Shares as whole numbers."""

from collections.abc import Sequence

import numpy as np


def whole_weights(shares: Sequence[float], most: int) -> list[int]:
    """Of 0 to `most` each, for the least largest error of a share.

    For each sum, the largest remainders are rounded up, which is the best for that sum.
    """
    if len(shares) == 1:
        return [most]
    exact = np.divide(shares, sum(shares))
    sums = np.arange(int(most / exact.max()) + len(exact), 0, -1)[:, None]
    weights, remainders = np.divmod(sums * exact, 1)
    remainders[weights >= most] = -1
    weights = weights.clip(max=most)
    rank = np.argsort(np.argsort(-remainders, 1, kind="stable"), 1)
    weights = (weights + (rank < sums - weights.sum(1, keepdims=True))).clip(max=most)
    errors = abs(weights / weights.sum(1, keepdims=True) - exact).max(1)
    return weights[errors.round(9).argmin()].astype(int).tolist()
