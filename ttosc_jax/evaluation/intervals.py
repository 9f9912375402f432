"""Student's 95 % intervals for a mean."""

import numpy as np
from scipy.special import stdtrit


def half_width(values: np.ndarray) -> float | None:
    """For independent `values`; or for a table [seeds, episodes], where both axes add error.

    The two parts are joined by Welch's rule. An axis of one entry adds nothing.
    """
    table = np.atleast_2d(values)
    means = [table.mean(axis) for axis in (0, 1) if table.shape[1 - axis] > 1]
    if not means:
        return None
    variances = np.array([each.var(ddof=1) / len(each) for each in means])
    if not variances.any():
        return 0.0
    freedom = 1 / ((variances / variances.sum()) ** 2 / [len(each) - 1 for each in means]).sum()
    return float(stdtrit(freedom, 0.975) * np.sqrt(variances.sum()))
