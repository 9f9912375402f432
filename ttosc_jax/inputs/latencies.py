"""Latencies from tables and from distance, and the signs of one in the wrong unit."""

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.sheet import Sheet

LIGHT_KM_A_MS = 299.8
# A column with nothing above these milliseconds was most likely written in seconds.
FASTEST_MS = {"latency": 0.1, "cloud_latency": 0.5}


def check_milliseconds(sheet: Sheet, role: str, apart_km: np.ndarray | None = None) -> None:
    """`apart_km` is the distance of each row's two ends. A column in microseconds is believed."""
    values = sheet.values[role]
    advice = "If it is in seconds, say so in the header, as in latency_s."
    if apart_km is not None:
        for row in np.flatnonzero((values > 0) & (values * LIGHT_KM_A_MS < apart_km))[:1]:
            raise InputError(
                f"{sheet.cell(row, role)} is {values[row]:g} ms, but light needs "
                f"{apart_km[row] / LIGHT_KM_A_MS:.2g} ms for those {apart_km[row]:.0f} km. {advice}"
            )
    row = int(values.argmax())
    if 0 < values[row] < FASTEST_MS[role] and "us" not in sheet.units[role]:
        raise InputError(
            f"{sheet.cell(row, role)} is {values[row]:g} ms, and no row has more. {advice} If it "
            "is right, give it in us."
        )
