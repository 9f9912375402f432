"""Cores and CPU milliseconds, as the gigahertz and cycles that a network is made of."""

import warnings

import numpy as np

# Where no site says how fast its cores are. It cancels out for a service that gives `cpu_ms`.
CORE_GHZ = 2.5
SLOWEST_CORE_GHZ = 0.5


def with_cores(
    given: dict[str, np.ndarray], cpu_ms: np.ndarray, has_cloud_ghz: bool
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The fields that follow from them, and what was assumed. `cpu_ms` is NaN where none is given.

    `cpu_ms` is the time on a core of the sites' mean speed.
    """
    found, assumed, core_ghz = dict[str, np.ndarray](), list[str](), CORE_GHZ
    is_timed, is_measured = ~np.isnan(cpu_ms), False
    if (cores := given.get("cores")) is not None:
        known = ~np.isnan(given["cpu_ghz"])
        if is_measured := known.any():
            core_ghz = given["cpu_ghz"][known].sum() / cores[known].sum()
        found["cpu_ghz"] = np.where(known, given["cpu_ghz"], core_ghz * cores)
        if not has_cloud_ghz:
            found["cloud_ghz"] = np.array(core_ghz)
    if is_timed.any():
        found["task_gcycles"] = np.where(is_timed, cpu_ms / 1000 * core_ghz, given["task_gcycles"])
    cancels = is_timed.all() if cores is not None else not is_timed.any()
    if not (is_measured or cancels):
        assumed.append(f"the speed of a core: {core_ghz:g} GHz")
    doubt = ""
    if cores is None and is_timed.any():
        doubt = "sites have no cores, so a request uses a whole CPU and takes less than its cpu_ms"
    elif cores is not None and (slowest := (found["cpu_ghz"] / cores).min()) < SLOWEST_CORE_GHZ:
        doubt = f"a core has only {slowest:.2g} GHz, since cpu_ghz is that of all a site's cores"
    if doubt:
        warnings.warn(f"As the tables stand, {doubt}.", stacklevel=1)
    return found, assumed + [doubt] * bool(doubt)
