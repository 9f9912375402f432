"""The claims of the paper's section V, each against the table of its figure."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ttosc_jax.studies.reproduction.verdicts import (
    UNKNOWN,
    all_of,
    falls,
    negated,
    positive,
    rises,
    with_interval,
)
from ttosc_jax.studies.sweeps.summary import delays

SCHEMES = ("ttosc", "ddpg", "popularity", "greedy")
# A curve has converged once it stays within this share of its whole fall from its last value.
SETTLED = 0.1
# The final reward is the mean over this last share of the episodes.
TAIL = 0.1
# Storage beyond the knee may change the delay by this share and still count as a plateau.
KNEE_GB, PLATEAU = 3, 0.02
FEW_SERVICES = 15

Series = dict[Any, np.ndarray]


class Claim(NamedTuple):
    text: str
    measured: str
    verdict: str


def claims_of(figure: str, table: pd.DataFrame) -> list[Claim]:
    return list(JUDGES[figure](table))


def _curves_by_cells(table: pd.DataFrame) -> Iterator[Claim]:
    episodes = _by_run(table, "num_cells", _episodes_to_converge)
    yield Claim(
        "3, 5, 7 and 9 cells converge after about 800, 1,000, 1,500 and 2,000 episodes.",
        f"{_listed(episodes, 0)} episodes of each environment. The paper states neither its "
        "episode's length nor its rule for convergence.",
        UNKNOWN,
    )
    yield _trend("More cells need more episodes.", {"episodes": episodes}, rises, 0)
    reward = _by_run(table, "num_cells", _final_reward)
    yield _trend("More cells earn more reward.", {"reward": reward}, rises, 1)


def _curves_by_services(table: pd.DataFrame) -> Iterator[Claim]:
    episodes = _by_run(table, "num_services", _episodes_to_converge)
    yield _trend("More services need more episodes.", {"episodes": episodes}, rises, 0)
    reward = _by_run(table, "num_services", _final_reward)
    yield _trend("More services earn less reward.", {"reward": reward}, falls, 1)


def _delay_by_cells(table: pd.DataFrame) -> Iterator[Claim]:
    schemes = _lines(table[table["policy"].isin(SCHEMES)], "num_cells", "policy")
    yield from _lead(schemes)
    yield _trend("Every scheme's delay falls with more cells.", schemes, falls)
    for name, gap in _gaps(schemes).items():
        yield _trend(f"The gap to {name} widens with more cells.", {"gap": gap}, rises)


def _delay_by_services(table: pd.DataFrame) -> Iterator[Claim]:
    schemes = _lines(table[table["policy"].isin(SCHEMES)], "num_services", "policy")
    yield from _lead(schemes)
    yield _trend("Every scheme's delay rises with more services.", schemes, rises)
    gaps = _gaps(schemes)
    for name in ("popularity", "greedy"):
        yield _trend(f"The gap to {name} widens with more services.", {"gap": gaps[name]}, rises)
    text = "The gap to ddpg does not widen with more services."
    yield _trend(text, {"gap": gaps["ddpg"]}, lambda series: negated(rises(series)))
    ddpg, popularity = schemes["ddpg"], schemes["popularity"]
    behind = {count: ddpg[count] - popularity[count] for count in ddpg if count < FEW_SERVICES}
    yield Claim(
        f"Under {FEW_SERVICES} services, popularity beats ddpg.",
        "; ".join(
            f"ddpg minus popularity at {count}: {with_interval(each, sign='+')}"
            for count, each in behind.items()
        ),
        all_of(map(positive, behind.values())),
    )


def _delay_by_demand(table: pd.DataFrame) -> Iterator[Claim]:
    by_zipf = _lines(table, "zipf_exponent", "mean_users", "{} users")
    yield _trend("Delay falls with the Zipf exponent.", by_zipf, falls)
    by_users = _lines(table, "mean_users", "zipf_exponent", "exponent {}")
    yield _trend("Delay rises with the users of a cell.", by_users, rises)


def _delay_by_hardware(table: pd.DataFrame) -> Iterator[Claim]:
    table, bound = table[table["policy"] == "ttosc"], table[table["policy"] == "bound"]
    yield _trend("Delay falls with CPU.", _lines(table, "cpu_ghz", "storage_gb", "{} GB"), falls)
    small = _lines(table[table["storage_gb"] <= KNEE_GB], "storage_gb", "cpu_ghz", "{} GHz")
    yield _trend(f"Delay falls with storage, up to {KNEE_GB} GB.", small, falls)
    yield _plateau(f"Delay levels off above {KNEE_GB} GB (here: within {PLATEAU:.0%}).", table)
    if len(bound):
        yield _plateau("The same, for the lower bound in place of ttosc.", bound)


def _plateau(text: str, table: pd.DataFrame) -> Claim:
    changes = {
        name: 100 * (line[max(line)] - line[KNEE_GB]) / line[KNEE_GB].mean()
        for name, line in _lines(table, "storage_gb", "cpu_ghz", "{} GHz").items()
    }
    return Claim(
        text,
        f"Change up to {table['storage_gb'].max()} GB: "
        + "; ".join(f"{name}: {with_interval(each, 1, '+')} %" for name, each in changes.items()),
        all_of(positive(100 * PLATEAU + side * x) for x in changes.values() for side in (1, -1)),
    )


def _times(table: pd.DataFrame) -> Iterator[Claim]:
    ours = table[table["source"] == "ttosc_jax"]
    theirs = table[table["source"] != "ttosc_jax"]["median_ms"].to_numpy()
    yield Claim(
        "Decisions are near real time: 7.21 ms to route a slot and 19.39 ms to deploy.",
        " and ".join(f"{ms:.2f} ms" for ms in ours["median_ms"]) + ", with this code and machine",
        "holds" if (ours["median_ms"].to_numpy() <= theirs).all() else UNKNOWN,
    )


def _lead(schemes: Mapping[str, Series]) -> Iterator[Claim]:
    gaps = _gaps(schemes)
    least = {name: min(gap.items(), key=lambda item: item[1].mean()) for name, gap in gaps.items()}
    yield Claim(
        "ttosc has the least delay of the paper's four schemes.",
        "Smallest gap to "
        + "; ".join(f"{n}: {with_interval(v, sign='+')} at {x}" for n, (x, v) in least.items()),
        all_of(positive(each) for gap in gaps.values() for each in gap.values()),
    )


def _trend(
    text: str, lines: Mapping[str, Series], rule: Callable[[Any], str], digits: int = 2
) -> Claim:
    parts = []
    for name, line in lines.items():
        first, *_, last = line.values()
        means = ", ".join(f"{each.mean():.{digits}f}" for each in line.values())
        parts.append(f"{name}: {means} (change {with_interval(last - first, digits, '+')})")
    return Claim(text, "; ".join(parts), all_of(rule(list(v.values())) for v in lines.values()))


def _listed(line: Series, digits: int) -> str:
    return ", ".join(with_interval(each, digits) for each in line.values())


def _lines(table: pd.DataFrame, x: str, by: str, label: str = "{}") -> dict[str, Series]:
    return {
        label.format(name): {value: delays(rows) for value, rows in line.groupby(x)}
        for name, line in table.groupby(by, sort=False)
    }


def _gaps(schemes: Mapping[str, Series]) -> dict[str, Series]:
    return {
        name: {x: schemes[name][x] - own for x, own in schemes["ttosc"].items()}
        for name in SCHEMES[1:]
    }


def _by_run(table: pd.DataFrame, x: str, measure: Callable[[pd.DataFrame], float]) -> Series:
    return {
        value: np.array([measure(run) for _, run in runs.groupby("seed")])
        for value, runs in table.groupby(x)
    }


def _episodes_to_converge(run: pd.DataFrame) -> float:
    checks = run.dropna(subset="delay_s")
    delay_s = checks["delay_s"].to_numpy()
    if not len(delay_s) or delay_s[-1] >= delay_s[0]:
        return np.nan
    unsettled = delay_s > delay_s[-1] + SETTLED * (delay_s[0] - delay_s[-1])
    return checks["episode"].iloc[np.flatnonzero(unsettled)[-1] + 1]


def _final_reward(run: pd.DataFrame) -> float:
    return run["training_reward"].tail(max(1, round(TAIL * len(run)))).mean()


JUDGES = {
    "4a": _curves_by_cells,
    "4b": _curves_by_services,
    "5a": _delay_by_cells,
    "5b": _delay_by_services,
    "6a": _delay_by_demand,
    "6b": _delay_by_hardware,
    "times": _times,
}
