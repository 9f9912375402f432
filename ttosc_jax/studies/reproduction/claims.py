"""The claims of the paper's section V, each against the table of its figure.

Each is also judged with the planner and with the lower bound in place of TTOSC. What holds for
those and not for TTOSC is a matter of the learner. What fails for all three is not.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ttosc_jax.studies.reproduction.verdicts import (
    FAILS,
    HOLDS,
    UNDECIDED,
    Finding,
    at_most,
    percent,
    shown,
    signed,
    trend,
    weakest,
    within,
)
from ttosc_jax.studies.sweeps.points import BOUND
from ttosc_jax.studies.sweeps.summary import delays, samples

HEADER = ("Claim", "Verdict", "Effect", "95 % interval", "With the planner", "With the bound")
SUBJECTS = ("ttosc", "planner", BOUND)
RIVALS = ("ddpg", "popularity", "greedy")
RISES, FALLS = 1, -1
# The final reward is the mean over this last share of the episodes.
TAIL = 0.1
# Storage beyond the knee may lower the delay by so many per cent and still count as a plateau.
KNEE_GB, PLATEAU = 3, 2
FEW_SERVICES = 15
# The paper's 9 cells need 150 % more episodes than its 3. This range counts as about as many.
PRINTED_RISE = (100, 200)

Series = dict[Any, np.ndarray]
Findings = Iterator[tuple[str, Finding]]


class Claim(NamedTuple):
    text: str
    verdict: str
    effect: str
    interval: str = ""
    planner: str = ""
    bound: str = ""


def claims_of(figure: str, table: pd.DataFrame, curves: pd.DataFrame | None = None) -> list[Claim]:
    """`curves` are the episodes of training, for the figure that shows them."""
    if figure == "times":
        return [_times(table)]
    more = () if curves is None else (curves,)
    ours, *others = (dict(JUDGES[figure](table, subject, *more)) for subject in SUBJECTS)
    claims = [_episodes_as_printed(curves)] if figure == "4a" else []
    for text, finding in ours.items():
        beside = (f"{x[text].verdict}: {shown(x[text])[0]}" if text in x else "" for x in others)
        claims.append(Claim(text, finding.verdict, *shown(finding), *beside))
    return claims


def _episodes_as_printed(curves: Any) -> Claim:
    """The paper does not state an episode's length, so only the proportion can be judged."""
    first, *_, last = _by_run(curves, "num_cells", _episodes_needed).values()
    finding = within(percent(last - first, first), *PRINTED_RISE)
    text = "3 cells converge after about 800 episodes and 9 after 2,000, which is 150 % more."
    return Claim(text, finding.verdict, *shown(finding))


def _learning(x: str, what: str, sign: int) -> Callable[..., Findings]:
    def judge(table: pd.DataFrame, subject: str, curves: pd.DataFrame) -> Findings:
        lines = _lines(table, x, "policy")
        # A reward is the delay saved against the cloud.
        reward = {value: lines["cloud"][value] - ours for value, ours in lines[subject].items()}
        if subject == SUBJECTS[0]:
            needed = _by_run(curves, x, _episodes_needed)
            yield f"More {what} need more episodes.", _trend({"": needed}, RISES)
            reward = _by_run(curves, x, _final_reward)
        yield (
            f"More {what} earn {'more' if sign > 0 else 'less'} reward.",
            _trend({"": reward}, sign),
        )

    return judge


def _delay_by_cells(table: pd.DataFrame, subject: str) -> Findings:
    lines = _lines(table, "num_cells", "policy")
    yield "TTOSC has the least delay, by cells.", _lead(lines, subject)
    yield "Every scheme's delay falls with more cells.", _trend(_schemes(lines, subject), FALLS)
    for name in RIVALS:
        yield f"The gap to {name} widens with more cells.", _widening(lines, subject, name)


def _delay_by_services(table: pd.DataFrame, subject: str) -> Findings:
    lines = _lines(table, "num_services", "policy")
    yield "TTOSC has the least delay, by services.", _lead(lines, subject)
    yield "Every scheme's delay rises with more services.", _trend(_schemes(lines, subject), RISES)
    for name in RIVALS[1:]:
        yield f"The gap to {name} widens with more services.", _widening(lines, subject, name)
    first, *_, last = (theirs - lines[subject][at] for at, theirs in lines["ddpg"].items())
    change = percent(last - first, next(iter(lines[subject].values())))
    yield "The gap to ddpg does not widen with more services.", at_most(change, RISES)
    if subject == SUBJECTS[0]:
        few = {n: x for n, x in lines["popularity"].items() if n < FEW_SERVICES}
        each = (signed(percent(lines["ddpg"][n] - x, x), RISES, f"at {n}") for n, x in few.items())
        yield f"Under {FEW_SERVICES} services, popularity beats ddpg.", weakest(each)


def _delay_by_demand(table: pd.DataFrame, subject: str) -> Findings:
    table = table[table["policy"] == subject]
    by_zipf = _lines(table, "zipf_exponent", "mean_users", "{} users")
    yield "Delay falls with the Zipf exponent.", _trend(by_zipf, FALLS)
    by_users = _lines(table, "mean_users", "zipf_exponent", "exponent {}")
    yield "Delay rises with the users of a cell.", _trend(by_users, RISES)


def _delay_by_hardware(table: pd.DataFrame, subject: str) -> Findings:
    table = table[table["policy"] == subject]
    yield "Delay falls with CPU.", _trend(_lines(table, "cpu_ghz", "storage_gb", "{} GB"), FALLS)
    small = _lines(table[table["storage_gb"] <= KNEE_GB], "storage_gb", "cpu_ghz", "{} GHz")
    yield f"Delay falls with storage, up to {KNEE_GB} GB.", _trend(small, FALLS)
    lines = _lines(table, "storage_gb", "cpu_ghz").values()
    change = np.mean([percent(x[max(x)] - x[KNEE_GB], x[KNEE_GB]) for x in lines], 0)
    text = f"Above {KNEE_GB} GB it falls no further (here: by under {PLATEAU} %)."
    yield text, at_most(change, FALLS, PLATEAU)


def _times(table: pd.DataFrame) -> Claim:
    ours = table[table["source"] == "ttosc_jax"]["median_ms"].to_numpy()
    theirs = table[table["source"] != "ttosc_jax"]["median_ms"].to_numpy()
    return Claim(
        "Decisions are near real time: 7.21 ms to route a slot and 19.39 ms to deploy.",
        HOLDS if (ours <= theirs).all() else UNDECIDED,
        " and ".join(f"{ms:.2f} ms" for ms in ours),
    )


def _schemes(lines: Mapping[str, Series], subject: str) -> dict[str, Series]:
    return {
        name: lines[name] for name in ((subject, *RIVALS) if subject == SUBJECTS[0] else (subject,))
    }


def _lead(lines: Mapping[str, Series], subject: str) -> Finding:
    """Over each rival, in the mean of the points. One point that is clearly behind refutes it."""
    findings = []
    for name in RIVALS:
        leads = {at: percent(lines[name][at] - ours, ours) for at, ours in lines[subject].items()}
        findings.append(signed(np.mean([*leads.values()], 0), RISES, f"over {name}"))
        behind = (at for at, lead in leads.items() if at_most(lead, FALLS).verdict == FAILS)
        findings += [signed(leads[at], RISES, f"over {name} at {at}") for at in behind]
    return weakest(findings)


def _widening(lines: Mapping[str, Series], subject: str, rival: str) -> Finding:
    """In per cent of the subject's delay at the first point."""
    gaps = [theirs - lines[subject][at] for at, theirs in lines[rival].items()]
    return trend(gaps, RISES, next(iter(lines[subject].values())))


def _trend(lines: Mapping[str, Series], sign: int) -> Finding:
    each = {name: [*line.values()] for name, line in lines.items()}
    return weakest(trend(x, sign, x[0], name * (len(each) > 1)) for name, x in each.items())


def _lines(table: pd.DataFrame, x: str, by: str, label: str = "{}") -> dict[str, Series]:
    return {
        label.format(name): {value: delays(rows) for value, rows in line.groupby(x)}
        for name, line in table.groupby(by, sort=False)
    }


def _by_run(curves: pd.DataFrame, x: str, measure: Callable[[pd.DataFrame], float]) -> Series:
    runs = curves.groupby([x, "network", "seed"])
    values = pd.DataFrame([(*key, measure(run)) for key, run in runs])
    values.columns = [x, "network", "seed", "value"]
    return {at: samples(rows, "value") for at, rows in values.groupby(x)}


def _episodes_needed(run: pd.DataFrame) -> float:
    """The mean episode at which the curve falls: the area above its end, over its whole fall."""
    checks = run.dropna(subset="delay_s")
    left = (checks["delay_s"] - checks["delay_s"].tail(max(1, len(checks) // 4)).mean()).to_numpy()
    if not len(left) or left[0] <= 0:
        return np.nan
    return float(np.trapezoid(left / left[0], checks["episode"]))


def _final_reward(run: pd.DataFrame) -> float:
    return run["training_reward"].tail(max(1, round(TAIL * len(run)))).mean()


JUDGES: dict[str, Callable[..., Findings]] = {
    "4a": _learning("num_cells", "cells", RISES),
    "4b": _learning("num_services", "services", FALLS),
    "5a": _delay_by_cells,
    "5b": _delay_by_services,
    "6a": _delay_by_demand,
    "6b": _delay_by_hardware,
}
