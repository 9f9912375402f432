"""One traffic, as counters, rates and counts, in the files that dashboards and stores save."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from logs import START, read

from ttosc_jax.inputs.series.meaning import Meaning
from ttosc_jax.inputs.series.slots import Grid, Samples, slot_counts

PAIRS = [(site, service) for site in ("north", "south") for service in ("maps", "chat")]
# [slots, pairs]; each of two instances takes half.
COUNTS = 2 * np.random.default_rng(0).integers(300, 3000, (30, 4))
ENDS, BEGINS = START + 60 * np.arange(31), START + 60 * np.arange(30)
COUNTERS = np.r_[np.zeros((1, 4), int), COUNTS.cumsum(0)]
RESET = np.r_[COUNTERS[:12] + 5 * 10**9, COUNTERS[12:] - COUNTERS[11]]
LABELS = '{{site="{}", service="{}"}}'


def wide(times, values, header=LABELS, cell=str):
    columns = {header.format(*pair): [*map(cell, values[:, i])] for i, pair in enumerate(PAIRS)}
    return pd.DataFrame({"Time": times} | columns).to_csv(index=False)


def long(times, values, name="Value", **labels):
    rows = [
        {"time": time, "site": site, "service": service, **labels, name: x}
        for i, (site, service) in enumerate(PAIRS)
        for time, x in zip(times, values[:, i], strict=True)
    ]
    return pd.DataFrame(rows).to_csv(index=False)


def reply(times, values, **labels):
    result = [
        {
            "metric": {"site": site, "service": service} | labels,
            "values": [[int(time), str(x)] for time, x in zip(times, values[:, i], strict=True)],
        }
        for i, (site, service) in enumerate(PAIRS)
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def searched():
    def times(i):
        each = zip(BEGINS.tolist(), COUNTS[:, i].tolist(), strict=True)
        return {"buckets": [{"key": 1000 * time, "doc_count": n} for time, n in each]}

    def services(site):
        each = ((i, pair[1]) for i, pair in enumerate(PAIRS) if pair[0] == site)
        return {"buckets": [{"key": name, "doc_count": 1, "2": times(i)} for i, name in each]}

    sites = [{"key": x, "doc_count": 1, "services": services(x)} for x in ("north", "south")]
    return json.dumps({"hits": {"hits": []}, "aggregations": {"by_site": {"buckets": sites}}})


def two_instances():
    first, second = (long(ENDS, x // 2, pod=n) for n, x in enumerate((RESET, COUNTERS + 1000)))
    return first + second.partition("\n")[2]


def as_rows():
    table = pd.read_csv(io.StringIO(wide(ENDS, RESET, "n_total" + LABELS)))
    return table.melt("Time", var_name="Series", value_name="Value").to_csv(index=False, sep=";")


def with_total():
    table = pd.read_csv(io.StringIO(wide(BEGINS, COUNTS, "{}/{}")))
    return table.assign(Total=COUNTS.sum(1)).to_csv(index=False)


def dipping(to):
    values = COUNTERS + 10**6
    values[12, 0] = to
    return values


SAME = {
    "named counters with a reset": (lambda: wide(ENDS, RESET, "requests_total" + LABELS), {}),
    "counters under a legend": (lambda: wide(ENDS, COUNTERS, "{} - {}"), {}),
    "long counters": (lambda: long(ENDS, RESET, "http_requests_total"), {}),
    "long counters, told": (lambda: long(ENDS, COUNTERS, "x"), {"query_gives": "counter"}),
    "two instances": (two_instances, {}),
    "a reply of counters": (lambda: reply(ENDS, RESET, __name__="n_total"), {}),
    "a reply of counts": (lambda: reply(ENDS[1:], COUNTS), {}),
    "a reply of rates": (lambda: reply(ENDS[1:], COUNTS / 60), {"query_gives": "rate"}),
    "rates by the query": (lambda: wide(ENDS[1:], COUNTS / 60, f"rate(n{LABELS}[5m])"), {}),
    "a longer window": (lambda: wide(BEGINS, 5 * COUNTS, f"increase(n{LABELS}[5m])"), {}),
    "units": (lambda: wide(ENDS[1:], COUNTS, cell=lambda n: f"{n / 1000}K req/min"), {}),
    "thousands": (lambda: wide(BEGINS, COUNTS, cell=lambda n: f"{n / 1000} K"), {}),
    "a unit in the legend": (lambda: wide(ENDS[1:], COUNTS / 60, "{}/{} (req/s)"), {}),
    "a column of rates": (lambda: long(ENDS[1:], COUNTS / 60, "rps"), {}),
    "series as rows": (as_rows, {}),
    "a total beside them": (with_total, {}),
    "thousandths": (lambda: wide(ENDS[1:], COUNTS, cell=lambda n: f"{n / 0.06:.4f} mreq/s"), {}),
    "a search": (searched, {}),
}


def by_pair(trace):
    at = [(trace.cells.index(site), trace.services.index(service)) for site, service in PAIRS]
    return trace.counts[:, *np.transpose(at)]


@pytest.mark.filterwarnings("ignore:.*(has no column for|read as counters)")
@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_same_slots(saved, form):
    make, settings = SAME[form]
    trace = read(saved(make()), **settings)
    assert (by_pair(trace).tolist(), trace.starts_s) == (COUNTS.tolist(), (START,))


@pytest.mark.parametrize(
    "make",
    [
        lambda: long(BEGINS[::5], np.diff(COUNTERS[::5], axis=0), "count"),
        lambda: wide(ENDS[::5], COUNTERS[::5], "n_total" + LABELS),
        lambda: long(ENDS[5::5], np.diff(COUNTERS[::5], axis=0) / 300, "req/s"),
    ],
)
def test_coarse_steps_are_spread_over_their_slots(saved, make):
    even = np.diff(COUNTERS[::5], axis=0).repeat(5, 0) / 5
    np.testing.assert_allclose(by_pair(read(saved(make()))), even, atol=1)


@pytest.mark.filterwarnings("ignore:A sum of counters fell")
@pytest.mark.parametrize(("to", "within"), [(0, 0), (10**6 + COUNTERS[11, 0] - 5, 3000)])
def test_a_blank_or_a_dip_is_no_reset(saved, to, within):
    found = by_pair(read(saved(wide(ENDS, dipping(to), "n_total" + LABELS))))
    assert found.sum() == pytest.approx(COUNTS.sum(), abs=2 * within + 1)


def test_a_stray_date_is_no_step_of_a_counter(saved):
    trace = read(saved(reply([1e9, *ENDS[1:]], RESET, __name__="n_total")))
    assert by_pair(trace).tolist() == COUNTS[1:].tolist()


def test_counts_that_are_only_far_apart_stay_where_they_are(saved):
    trace = read(saved(long(START + np.array([0, 120, 420, 540]), COUNTS[:4], "count")))
    assert np.flatnonzero(trace.counts.sum((1, 2))).tolist() == [0, 2, 7, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wide(BEGINS, COUNTS / 60), "fractions.*--query-gives"),
        (lambda: reply(BEGINS, COUNTS / 60), "fractions.*--query-gives"),
        (lambda: long(ENDS, COUNTERS, "requests"), "only rises.*--query-gives"),
        (lambda: wide(ENDS[:4], RESET[:4]), "only rises.*--query-gives"),
        (lambda: wide(BEGINS, COUNTS, f"rate(n{LABELS}[1m]) * 60"), "not clear.*--query-gives"),
        (lambda: reply(BEGINS, COUNTS, __name__="open_connections"), "--query-gives"),
        (lambda: reply(BEGINS, COUNTS).replace('"values"', '"value"'), "Save a range query"),
        (lambda: wide(ENDS, dipping(900_000)), "only rises.*--query-gives"),
        (lambda: long(ENDS[:3], RESET[:3]), "only rises.*--query-gives"),
        (lambda: reply(ENDS, COUNTERS, __name__="n_bucket", le="1"), "part of a histogram"),
        (lambda: '{"status": "error", "error": "timeout"}', "query that failed: 'timeout'"),
        (lambda: two_instances().replace(",1,", ",0,"), "two counters for one"),
        (lambda: long(BEGINS, 0 * COUNTS, "count"), "every count in it is 0"),
        (lambda: wide(BEGINS, 0 * COUNTS), "every count in it is 0"),
        (lambda: "site,service,1,2,3\na,b,0,0,0\n", "only counts of 0"),
    ],
)
def test_what_is_open_or_wrong_is_refused(saved, make, message):
    with pytest.raises(ValueError, match=message):
        read(saved(make()))


@pytest.mark.parametrize("scrape_s", [25, 45, 55, 90])
def test_a_steady_load_is_steady_whatever_the_scrape_interval(scrape_s):
    times_s = 7 + scrape_s * np.arange(-2.0, 1200 // scrape_s + 1)
    times_s = times_s[times_s <= 1200]
    samples = Samples([{"__name__": "x"}], np.zeros(len(times_s), int), times_s, 10 * times_s + 1e4)
    found = slot_counts(samples, Meaning("counter"), Grid(-999, scrape_s, 60, 1200), [])
    inside = found.slots >= 0
    np.testing.assert_allclose(
        np.bincount(found.slots[inside], found.requests[inside]), [600] * 20, 1e-5
    )
