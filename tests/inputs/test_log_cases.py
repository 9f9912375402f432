"""Logs in shapes from public bug reports, and what `describe` says of its guesses."""

import bz2
import json

import pytest
from conftest import ROOT
from logs import (
    SINCE,
    as_csv,
    timed,
)

from ttosc_jax import describe

CASES = ROOT / "tests" / "data" / "logs"


@pytest.mark.parametrize(
    "case",
    list(map(json.loads, (CASES / "expected.jsonl").read_text().splitlines())),
    ids=lambda case: case["describe"][1],
)
def test_a_reported_case_is_read_rightly(case, monkeypatch, capsys):
    monkeypatch.chdir(CASES)
    flags = ["--time-unit", "d"] * (case["describe"][1] == "excel_days.csv")
    if flags:  # they could as well be seconds of a day
        assert describe.main([*case["describe"], "--json"]) == 2
        assert "--time-unit d" in capsys.readouterr().err
    assert describe.main([*case["describe"], *flags, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    totals = {
        cell: {service: n for service, n in zip(found["services"], row, strict=True) if n}
        for cell, row in zip(found["cells"], found["totals"], strict=True)
    }
    assert totals == {
        k: pytest.approx(x, abs=case.get("within", 0)) for k, x in case["totals"].items()
    }
    expected = {"dropped": 0} | {k: case[k] for k in ("slots", "start", "dropped") if k in case}
    assert {key: found[key] for key in expected} == expected


EXPORTS = ROOT / "tests" / "data" / "exports"


@pytest.mark.parametrize(
    "case",
    list(map(json.loads, (EXPORTS / "expected.jsonl").read_text().splitlines())),
    ids=lambda case: case["describe"][1],
)
def test_an_export_is_read_rightly(case, monkeypatch, capsys):
    monkeypatch.chdir(EXPORTS)
    status, (out, said) = describe.main([*case["describe"], "--json"]), capsys.readouterr()
    if case["describe"][1] == "rate_bare.csv":
        assert status == 2 and "--query-gives" in said
        return
    found = json.loads(out) | json.loads(out)["network"]
    assert found.get("slots") == case.get("slots", found.get("slots"))
    for key in case.keys() - {"describe", "within", "or_says", "slots"}:
        rows = found["services" if key == "service_gb" else "cells"]
        assert set(rows) == set(case[key])
        for name, value in zip(rows, found[key], strict=True):
            if isinstance(value, list):
                named = zip(found["services" if key == "totals" else "cells"], value, strict=True)
                value = {other: x for other, x in named if x}
            assert value == pytest.approx(case[key][name], abs=case.get("within", 0.001))


def test_describe_states_its_guesses(saved, capsys, tmp_path):
    path = saved(bz2.compress(as_csv(timed(time_ms=SINCE * 1000, Value=2, bytes=9)).encode()))
    assert (
        describe.main(["--trace", str(path), str(saved("", "new")), "--out", str(tmp_path / "out")])
        == 0
    )
    text = capsys.readouterr().out
    for guess in (
        "CSV, in bzip2",
        "milliseconds, by the",
        "by 'Value'",
        "used: 'bytes'",
        "skipped, empty",
    ):
        assert guess in text


SHIPPED = ROOT / "tests" / "data" / "shipped"


@pytest.mark.parametrize(
    "case",
    list(map(json.loads, (SHIPPED / "expected.jsonl").read_text().splitlines())),
    ids=lambda case: case["name"],
)
def test_a_shipped_file_is_read_rightly_or_its_doubt_is_named(case, monkeypatch, capsys):
    monkeypatch.chdir(SHIPPED)
    status, (out, said) = describe.main([*case["describe"], "--json"]), capsys.readouterr()
    if case["name"] in ("gcp_global", "rate_interval_advice"):
        assert status == 2 and case["or_says"][0] in said
        return
    found = json.loads(out) | json.loads(out)["network"]
    key, others = ("totals", "services") if "totals" in case else ("latency_ms", "cells")
    for cell, expected in case[key].items():
        row = dict(zip(found[others], found[key][found["cells"].index(cell)], strict=True))
        row = row if key == "totals" else {name: row[name] for name in expected}
        assert row == pytest.approx(expected, abs=case.get("within", 1e-3))
