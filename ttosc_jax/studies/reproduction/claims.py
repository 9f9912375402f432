"""The claims of the paper's section V, each against the table of its figure.

Each is also judged with the lower bound in place of the learner. A claim that the bound fails too
is a matter of the scenario.
"""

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
from ttosc_jax.studies.sweeps.points import BOUND
from ttosc_jax.studies.sweeps.summary import delays, samples

SCHEMES = ("ttosc", "ddpg", "popularity", "greedy")
# A curve has converged once it stays within this share of its whole fall from its last value.
SETTLED = 0.1
# The final reward is the mean over this last share of the episodes.
TAIL = 0.1
# Storage beyond the knee may change the delay by this share and still count as a plateau.
KNEE_GB, PLATEAU = 3, 0.02
FEW_SERVICES = 15

Series = dict[Any, np.ndarray]
Rule = Callable[[Any], str]


class Claim(NamedTuple):
    text: str
    measured: str
    verdict: str
    bound: str = "It has no say in this."


def claims_of(figure: str, table: pd.DataFrame, curves: pd.DataFrame | None = None) -> list[Claim]:
    """`curves` are the episodes of training, for the figure that shows them."""
    if curves is not None:
        return list(CURVE_JUDGES[figure](table, curves))
    if figure == "times":
        return list(_times(table))
    learner, bound = (list(JUDGES[figure](table, hero)) for hero in ("ttosc", BOUND))
    by_text = {claim.text: claim for claim in bound}
    return [_beside(each, by_text[each.text]) if each.text in by_text else each for each in learner]


def _beside(claim: Claim, bound: Claim) -> Claim:
    return claim._replace(bound=f"{bound.verdict}. {bound.measured}")


def _curves_by_cells(table: pd.DataFrame, curves: pd.DataFrame) -> Iterator[Claim]:
    episodes = _by_run(curves, "num_cells", _episodes_to_converge)
    yield Claim(
        "3, 5, 7 and 9 cells converge after about 800, 1,000, 1,500 and 2,000 episodes.",
        f"{_listed(episodes, 0)} episodes of each environment. The paper states neither its "
        "episode's length nor its rule for convergence.",
        UNKNOWN,
    )
    yield _trend("More cells need more episodes.", {"episodes": episodes}, rises, 0)
    yield _reward("More cells earn more reward.", table, curves, "num_cells", rises)


def _curves_by_services(table: pd.DataFrame, curves: pd.DataFrame) -> Iterator[Claim]:
    episodes = _by_run(curves, "num_services", _episodes_to_converge)
    yield _trend("More services need more episodes.", {"episodes": episodes}, rises, 0)
    yield _reward("More services earn less reward.", table, curves, "num_services", falls)


def _reward(text: str, table: pd.DataFrame, curves: pd.DataFrame, x: str, rule: Rule) -> Claim:
    lines = _lines(table, x, "policy")
    saved = {value: lines["cloud"][value] - bound for value, bound in lines[BOUND].items()}
    return _beside(
        _trend(text, {"reward": _by_run(curves, x, _final_reward)}, rule, 1),
        _trend(text, {"saved in a slot": saved}, rule),
    )


def _delay_by_cells(table: pd.DataFrame, hero: str) -> Iterator[Claim]:
    schemes, gaps = _schemes(table, "num_cells", hero)
    yield _lead(gaps)
    yield _trend("Every scheme's delay falls with more cells.", schemes, falls)
    for name, gap in gaps.items():
        yield _trend(f"The gap to {name} widens with more cells.", {"gap": gap}, rises)


def _delay_by_services(table: pd.DataFrame, hero: str) -> Iterator[Claim]:
    schemes, gaps = _schemes(table, "num_services", hero)
    yield _lead(gaps)
    yield _trend("Every scheme's delay rises with more services.", schemes, rises)
    for name in ("popularity", "greedy"):
        yield _trend(f"The gap to {name} widens with more services.", {"gap": gaps[name]}, rises)
    text = "The gap to ddpg does not widen with more services."
    yield _trend(text, {"gap": gaps["ddpg"]}, lambda series: negated(rises(series)))
    if hero == BOUND:
        return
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


def _delay_by_demand(table: pd.DataFrame, hero: str) -> Iterator[Claim]:
    table = table[table["policy"] == hero]
    by_zipf = _lines(table, "zipf_exponent", "mean_users", "{} users")
    yield _trend("Delay falls with the Zipf exponent.", by_zipf, falls)
    by_users = _lines(table, "mean_users", "zipf_exponent", "exponent {}")
    yield _trend("Delay rises with the users of a cell.", by_users, rises)


def _delay_by_hardware(table: pd.DataFrame, hero: str) -> Iterator[Claim]:
    table = table[table["policy"] == hero]
    yield _trend("Delay falls with CPU.", _lines(table, "cpu_ghz", "storage_gb", "{} GB"), falls)
    small = _lines(table[table["storage_gb"] <= KNEE_GB], "storage_gb", "cpu_ghz", "{} GHz")
    yield _trend(f"Delay falls with storage, up to {KNEE_GB} GB.", small, falls)
    changes = {
        name: 100 * (line[max(line)] - line[KNEE_GB]) / line[KNEE_GB].mean()
        for name, line in _lines(table, "storage_gb", "cpu_ghz", "{} GHz").items()
    }
    yield Claim(
        f"Delay levels off above {KNEE_GB} GB (here: within {PLATEAU:.0%}).",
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


def _lead(gaps: Mapping[str, Series]) -> Claim:
    least = {name: min(gap.items(), key=lambda item: item[1].mean()) for name, gap in gaps.items()}
    return Claim(
        "ttosc has the least delay of the paper's four schemes.",
        "Smallest gap to "
        + "; ".join(f"{n}: {with_interval(v, sign='+')} at {x}" for n, (x, v) in least.items()),
        all_of(positive(each) for gap in gaps.values() for each in gap.values()),
    )


def _trend(text: str, lines: Mapping[str, Series], rule: Rule, digits: int = 2) -> Claim:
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


def _schemes(table: pd.DataFrame, x: str, hero: str) -> tuple[dict[str, Series], ...]:
    """The lines whose trend is judged, and the gap from the hero to each rival."""
    lines = _lines(table, x, "policy")
    gaps = {n: {at: lines[n][at] - own for at, own in lines[hero].items()} for n in SCHEMES[1:]}
    return {name: lines[name] for name in ((BOUND,) if hero == BOUND else SCHEMES)}, gaps


def _by_run(curves: pd.DataFrame, x: str, measure: Callable[[pd.DataFrame], float]) -> Series:
    runs = curves.groupby([x, "network", "seed"])
    values = pd.DataFrame([(*key, measure(run)) for key, run in runs])
    values.columns = [x, "network", "seed", "value"]
    return {at: samples(rows, "value") for at, rows in values.groupby(x)}


def _episodes_to_converge(run: pd.DataFrame) -> float:
    checks = run.dropna(subset="delay_s")
    delay_s = checks["delay_s"].to_numpy()
    if not len(delay_s) or delay_s[-1] >= delay_s[0]:
        return np.nan
    unsettled = delay_s > delay_s[-1] + SETTLED * (delay_s[0] - delay_s[-1])
    return checks["episode"].iloc[np.flatnonzero(unsettled)[-1] + 1]


def _final_reward(run: pd.DataFrame) -> float:
    return run["training_reward"].tail(max(1, round(TAIL * len(run)))).mean()


CURVE_JUDGES = {"4a": _curves_by_cells, "4b": _curves_by_services}
JUDGES = {
    "5a": _delay_by_cells,
    "5b": _delay_by_services,
    "6a": _delay_by_demand,
    "6b": _delay_by_hardware,
}
