"""A plan's advice as sentences, for the command's output and for the report."""

import collections
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from ttosc_jax.core.errors import some

# Above this share of the peak's requests, it matters that the cloud is taken to have no limit.
MUCH_IN_CLOUD = 0.05
MOST_NAMED = 8
REASONS = {
    "faster": "Apply this plan.",
    "rules": "Apply this plan, since today's deployment breaks a rule.",
    "cloud": "Apply this plan, since today's deployment overloads the cloud at the peak.",
    "capacity": "Apply this plan, since today's deployment cannot carry the demand.",
    "targets": "Apply this plan if the targets matter most: it meets more of them.",
    "peak": "Apply this plan, since it is faster at the peak.",
    "cheaper": "Apply this plan: with your weights on money and energy, it does better.",
    "mixed": "This plan gains, but breaks a target or a capacity that today's deployment keeps.",
    "keep": "Keep what you have.",
    None: "Deploy the services as listed below.",
}
DEFAULTS = {
    "cloud_ghz": "the cloud's speed",
    "cloud_mbps": "the rate to the cloud",
    "link_mbps": "the rate between sites",
    "task_mbit": "the size of a request",
    "task_gcycles": "the work of a request",
    "cpu_ghz": "the sites' speed",
    "cloud_latency_ms": "the round trip to the cloud",
    "latency_ms": "the round trip between sites",
}


def time_text(usual_s: float) -> Callable[[float], str]:
    """Writes times in the unit that suits a delay of this size. Short ones keep a decimal."""

    def text(seconds: float) -> str:
        if usual_s >= 1 and abs(seconds) >= 0.01:
            return f"{seconds:.3f} s"
        return f"{1000 * seconds:,.{0 if abs(seconds) >= 0.1 else 1}f} ms"

    return text


def span_text(seconds: float) -> str:
    for unit, size in (("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} seconds"


def headline(plan: dict[str, Any]) -> str:
    return REASONS[plan["advice"]["verdict"]]


def findings(plan: dict[str, Any]) -> list[str]:
    advice = plan["advice"]
    time = time_text(advice["plan"]["mean_s"])
    lines = [*_gain(plan, time), _aim(plan), _peak(advice, time), *_headroom(advice)]
    return [*lines, _loss(advice["worst_loss"], time), _control(plan, time)]


def cautions(plan: dict[str, Any]) -> list[str]:
    advice = plan["advice"]
    time = time_text(advice["plan"]["mean_s"])
    peak, capacity = advice["peak"], advice["cloud_capacity"]
    lines = [
        f"Today's deployment breaks a rule: {x}."
        for x in advice.get("broken_today", [])[:MOST_NAMED]
    ]
    if lost := advice["plan"]["uncarried_share"]:
        lines.append(
            f"{_percent(lost)} of the requests cannot be carried, so the true delays are longer. "
            + " ".join(map(_overload, advice["overloaded"][:MOST_NAMED]))
        )
    if lost := advice.get("today", {}).get("uncarried_share"):
        lines.append(f"Today {_percent(lost)} of the requests cannot be carried.")
    if names := _down_to_one(plan):
        lines.append(f"These lose their second replica: {some(names, MOST_NAMED)}.")
    for row in advice["services"]:
        late = [
            f"{time(row[key]['p95_s'])} {when}"
            for key, when in (("plan", "overall"), ("peak", "at the peak"))
            if row["target_s"] is not None and row[key] and row[key]["p95_s"] > row["target_s"]
        ]
        if late:
            lines.append(
                f"{row['name']!r} misses its target of {time(row['target_s'])}: its 95th "
                f"percentile is {' and '.join(late)}."
            )
    sent = f"At the peak the cloud gets {peak['to_cloud_a_second']:,.1f} requests a second"
    if capacity is None and peak["to_cloud_a_second"] > MUCH_IN_CLOUD * peak["requests_a_second"]:
        lines.append(
            f"{sent}, and is taken to have no limit. If it has one, give --cloud-capacity."
        )
    elif capacity is not None and peak["to_cloud_a_second"] > capacity:
        lines.append(f"{sent}, over its capacity of {capacity:,g}.")
    lines += [
        f"A default decides this plan: if {DEFAULTS[entry['name']]} ({entry['name']}) were "
        f"{_tried(entry)}, another plan would be "
        f"{100 * entry['gain']:.0f} % faster. Give the true value."
        for entry in advice["deciding_defaults"] or ()
    ]
    return lines


def _percent(share: float) -> str:
    return f"{100 * share:.{2 if share < 0.1 else 3}g} %"


def _overload(found: dict[str, Any]) -> str:
    site, to = found["site"], found["to"]
    what = {
        "site": f"The site {site!r}",
        "cloud": "The cloud",
        "uplink": f"The link from {site!r} to the cloud",
        "link": f"A link on the way from {site!r} to {to!r}",
    }
    return (
        f"{what[found['kind']]} gets up to {100 * found['load']:,.0f} % of its capacity, in "
        f"{found['slots']:,} slot(s)."
    )


def _down_to_one(plan: dict[str, Any]) -> list[str]:
    after = collections.Counter(x for held in plan["deployment"].values() for x in held)
    before = after.copy()
    for change in plan["changes"] or ():
        before[change["service"]] += 1 if change["action"] == "remove" else -1
    return [name for name, count in before.items() if count > 1 >= after[name]]


def _loss(worst: dict[str, Any], time: Callable[[float], str]) -> str:
    def text(loss: dict[str, Any]) -> str:
        lost = loss["uncarried_share"]
        effect = f"{_percent(lost)} not carried" if lost else f"a mean of {time(loss['mean_s'])}"
        return f"{loss['site']!r}, with {effect}"

    today = f" Today it is {text(worst['today'])}." if worst["today"] else ""
    return f"The worst site to lose at the peak is {text(worst['plan'])}.{today}"


def _control(plan: dict[str, Any], time: Callable[[float], str]) -> str:
    found = plan["advice"]["control"]
    return (
        f"Apart from all that, deciding and routing anew as ttosc control does ({found['policy']}) "
        f"has a mean of {time(found['mean_s'])} on the back-test's demand, where fixed weights "
        f"have {time(found['kept_s'])}."
    )


def _tried(default: dict[str, Any]) -> str:
    if "ms" in default:
        return f"{default['ms']:g} ms and not 0"
    return f"{'half' if default['factor'] < 1 else 'twice'} what was assumed"


def misses_at_peak(advice: dict[str, Any]) -> bool:
    timed = (x for x in advice["services"] if x["target_s"] is not None and x["peak"])
    return any(x["peak"]["p95_s"] > x["target_s"] for x in timed)


def _gain(plan: dict[str, Any], time: Callable[[float], str]) -> list[str]:
    advice = plan["advice"]
    mean = time(advice["plan"]["mean_s"])
    if "today" not in advice:
        return [
            f"Applied once, it gives a mean delay of {mean}. Give --today to see what it gains."
        ]

    def gain(entry: dict[str, Any]) -> str:
        width = "" if entry["gain_ci95_s"] is None else f" ± {time(entry['gain_ci95_s'])}"
        return f"{'gains' if entry['gain_s'] >= 0 else 'loses'} {time(abs(entry['gain_s']))}{width}"

    today_s, count = advice["today"]["mean_s"], len(plan["changes"])
    if count:
        lines = [
            f"Applied once, its {count} change(s) and its weights take the mean delay from "
            f"{time(today_s)} to {mean}. It {gain(advice)} a request, or "
            f"{100 * abs(advice['gain_s']) / today_s:.0f} %. New weights alone would give "
            f"{time(advice['rerouted']['mean_s'])}."
        ]
    else:
        lines = [
            f"The plan is today's deployment. The mean delay is {time(today_s)} today, and {mean} "
            "with the plan's weights."
        ]
    lines.append(
        "Today is taken to be run local first: a request is served at its own site, and passed on "
        "only if the service is not there or the site is full."
    )
    if advice["gain_ci95_s"] is None:
        lines.append("There is too little demand to say how sure that is.")
    if other := advice.get("rejected"):
        lines.append(
            f"The best other deployment has {other['changes']} change(s), and {gain(other)}. That "
            "is too little, or too unsure, for the model to vouch for."
        )
    if "unseen" in advice and (count or other):
        lines.append(
            f"As a check, a deployment chosen from the log's earlier part alone "
            f"{gain(advice['unseen'])} on the later part, beyond what new weights do."
        )
    return lines


def _aim(plan: dict[str, Any]) -> str:
    advice = plan["advice"]
    frame = span_text(plan["slot_seconds"] * plan["slots_per_frame"])
    aims = {
        "next": f"the {frame} that follow the latest demand",
        "peak": "the peak",
        "all": "the whole log" if plan["log"] else "all of the synthetic demand",
    }
    scale = f", with {advice['scale']:g} times the demand" * (advice["scale"] != 1)
    return f"The plan is made for {aims[advice['aim']]}{scale} (--aim {advice['aim']})."


def _peak(advice: dict[str, Any], time: Callable[[float], str]) -> str:
    peak, since = advice["peak"], ""
    if peak["start_s"] is not None and 0 <= peak["start_s"] < 2**37:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=peak["start_s"])
        since = f" from {moment:%Y-%m-%d %H:%M} UTC"
    used, today = peak["max_utilisation"], ""
    if then := peak.get("today"):
        today = f" Today those are {time(then['mean_s'])} and {time(then['p95_s'])}."
    return (
        f"The peak is the {span_text(peak['seconds'])}{since}, with "
        f"{peak['requests_a_second']:,.1f} requests a second. There the mean is "
        f"{time(peak['mean_s'])}, and 95 % of requests take at most {time(peak['p95_s'])}."
        + today
        + (f" The fullest CPU is {100 * used:.0f} % busy." if used else "")
    )


def _headroom(advice: dict[str, Any]) -> list[str]:
    if (room := advice["headroom"]) is None:
        return []
    if room["growth"] is None:
        return [f"No service breaks even at {room['tried']:g} times the peak."]
    what = {
        "cloud": f"the cloud is full, mostly with {room['service']!r}",
        "full": f"a CPU or link at {room['site']!r} is full, and {room['service']!r} suffers most",
        "target": f"{room['service']!r} misses its target, first for users at {room['site']!r}",
        "doubled": f"the 95th percentile of {room['service']!r} has doubled, first for users at "
        f"{room['site']!r}",
    }
    if room["growth"] == 1:
        return [f"No headroom: at the peak, {what[room['cause']]}."]
    missed = "No headroom, since a target is missed already. Next,"
    opening = missed if misses_at_peak(advice) else "Headroom:"
    return [f"{opening} at {room['growth']:.2f} times the peak, {what[room['cause']]}."]
