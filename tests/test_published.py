"""Logs in the shapes in which they are published: times, counts, layouts and containers."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import warnings
import zipfile

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from conftest import ROOT
from logs import START, as_text, counted, read, requests, stamp, tally

from ttosc_jax import describe

CASES = ROOT / "tests" / "data" / "logs"
ROWS = sorted(requests(12))
TALLY = tally(ROWS)
FRAME = pd.DataFrame(ROWS, columns=["time", "cell", "service"])
MOMENTS = pd.to_datetime(FRAME["time"], unit="s")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def as_csv(frame, **options):
    return frame.to_csv(index=False, **options)


def timed(**columns):
    return FRAME.drop(columns="time").assign(**columns)


def written(form):
    return MOMENTS.dt.strftime(form)


def as_xlsx(*sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for state, rows in sheets:
        sheet = book.create_sheet()
        sheet.sheet_state = state
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def as_zip(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def as_tar(members):
    with tarfile.open(fileobj=(content := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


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


SINCE = FRAME["time"] - START
ABSOLUTE = {
    "nanoseconds": lambda: timed(time=FRAME["time"] * 10**9),
    "exponents": lambda: timed(time=FRAME["time"].map("{:.9E}".format)),
    "a name that lies": lambda: timed(time_s=FRAME["time"] * 1000),
    "epoch minutes": lambda: timed(epochMinutes=FRAME["time"] // 60),
    "serial dates": lambda: timed(date=(FRAME["time"] / 86400 + 25569).round(8)),
    "digits to the millisecond": lambda: timed(time=written("%Y%m%d%H%M%S000")),
    "ctime": lambda: timed(time=written("%a %b %e %H:%M:%S %Y")),
    "date(1)": lambda: timed(time=written("%a %b %d %I:%M:%S %p UTC %Y")),
    "nine digits and PM": lambda: timed(time=written("%m/%d/%Y %I:%M:%S.123456789 %p")),
    "a browser's": lambda: timed(time=written("%m/%d/%Y, %I:%M:%S\u202f%p")),
    "JavaScript": lambda: timed(time=written("%a %b %d %Y %H:%M:%S GMT+0000 (Greenwich)")),
    "Kibana": lambda: timed(time=written("%b %d, %Y @ %H:%M:%S.000")),
    "Go": lambda: timed(time=written("%Y-%m-%d %H:%M:%S.5 +0000 UTC")),
    "mail": lambda: timed(time=written("%a, %d %b %Y %H:%M:%S GMT")),
    "two columns": lambda: timed(Date=written("%d/%m/%Y"), Time=written("%I:%M %p")),
    "serial day and clock": lambda: timed(date=START // 86400 + 25569, time=written("%T")),
    "unnamed clock": lambda: timed(date=written("%Y%m%d"), at=written("%H:%M:%S")),
    "three columns": lambda: timed(
        date=written("%F"), hour=MOMENTS.dt.hour, minute=MOMENTS.dt.minute
    ),
    "nginx's JSON": lambda: timed(request_time=0.01, time_local=written("%d/%b/%Y:%T +0000")),
    "a column a part": lambda: timed(
        **{part: getattr(MOMENTS.dt, part) for part in ("year", "month", "day", "hour", "minute")}
    ),
    "time is a duration": lambda: timed(date=written("%F %T"), time=0.25),
}
RELATIVE = {
    "microseconds": lambda: as_csv(timed(timestamp_us=SINCE * 10**6)),
    "hours": lambda: as_csv(timed(**{"time [h]": (SINCE + 0.5) / 3600})),
    "numbered days": lambda: as_csv(timed(day=3, time=written("%T"))),
    "printed durations": lambda: as_csv(timed(time=pd.to_timedelta(SINCE, "s"))),
    "typed durations": lambda: timed(time=pd.to_timedelta(SINCE, "s")).to_parquet(),
    "typed periods": lambda: timed(time=MOMENTS.dt.to_period("min")).to_parquet(),
    "typed date and clock": lambda: timed(date=MOMENTS.dt.date, time=MOMENTS.dt.time).to_parquet(),
}


@pytest.mark.parametrize("form", ABSOLUTE)
def test_absolute_times(saved, form):
    trace = read(saved(as_csv(ABSOLUTE[form]())))
    assert (counted(trace), trace.starts_s) == (TALLY, (START,))


@pytest.mark.parametrize("form", RELATIVE)
def test_relative_and_typed_times(saved, form):
    assert counted(read(saved(RELATIVE[form]()))) == TALLY


@pytest.mark.parametrize(("form", "slot_s"), [("%Y%m%d%H", 3600), ("%Y%m%d", 86400)])
def test_digits_to_the_hour_or_day(saved, form, slot_s):
    rows = [(START + n * slot_s, "a", "b") for n in range(50)]
    trace = read(saved(as_text(rows, time=stamp(form))), slot_seconds=slot_s)
    assert (trace.counts.ravel().tolist(), trace.starts_s) == (
        [1] * 50,
        (START // slot_s * slot_s,),
    )


@pytest.mark.parametrize(
    "junk",
    [
        "Now",
        "404",
        "99999999",
        "0001-01-01T00:00:00Z",
        "9999-12-31",
        "253402300799",
        "-62135596800000",
    ],
)
def test_a_placeholder_time_is_dropped_and_counted(saved, junk):
    form = stamp("%FT%TZ") if junk in ("404", "99999999") else str
    trace = read(saved(as_text(ROWS, time=form) + f"{junk},NA,six\n"))
    assert (counted(trace), sum(trace.dropped.values())) == (TALLY, 1)


@pytest.mark.parametrize(
    ("frame", "flag"),
    [
        (timed(time=SINCE * 10**6), "--time-unit"),
        (timed(time=SINCE * 10**9), "--time-unit"),
        (timed(time=written("%y%m%d%H%M%S")), "--time-format"),
        (timed(time=written("%T")), "--time-format"),
        (timed(date=written("%F"), time=written("%H%M%S")), "--time-column"),
        (FRAME.assign(value=SINCE % 7 / 4), "--count-column 4"),
        (FRAME.assign(requests=(SINCE % 7 + 1).cumsum()), "running total"),
    ],
)
def test_two_plausible_readings_are_refused(saved, frame, flag):
    with pytest.raises(ValueError, match=flag):
        read(saved(as_csv(frame)))


@pytest.mark.parametrize(
    "serial",
    [
        FRAME.index[::-1],
        FRAME.index % 50,
        FRAME.groupby("cell").cumcount(),
        FRAME.index.to_numpy() ^ 1,
    ],
)
def test_a_serial_number_is_no_count(saved, serial):
    with pytest.warns(UserWarning, match="--count-column 4"):
        trace = read(saved(as_csv(FRAME.assign(count=serial))))
    assert counted(trace) == TALLY
    assert "only numbers the rows" in trace.summary()


SUMMED = FRAME.assign(time=FRAME["time"] // 60 * 60).value_counts(sort=False).reset_index()


def test_a_column_that_may_be_the_count_is_used_or_asked_about(saved):
    assert counted(read(saved(as_csv(SUMMED.rename(columns={"count": "Hits"}))))) == TALLY
    unusual = saved(as_csv(SUMMED.rename(columns={"count": "Anzahl"})))
    with pytest.warns(UserWarning, match="'Anzahl'.*--count-column 4"):
        read(unusual)
    assert counted(read(unusual, count_column="4")) == TALLY


def test_small_fractions_keep_their_sum(saved):
    trace = read(saved(as_csv(FRAME.assign(count=0.05))))
    assert trace.counts.sum() == len(ROWS) / 20
    for (cell, service), rows in FRAME.groupby(["cell", "service"]):
        own = trace.counts[:, trace.cells.index(cell), trace.services.index(service)]
        assert abs(own.sum() - len(rows) / 20) <= 1


def test_missing_names_are_dropped_however_many(saved):
    junk = [(START, "NA", name) for name in ("\\N", "NULL", "<NA>", " - ", "")] * 400
    trace = read(saved(as_text([*junk, *ROWS])))
    assert (counted(trace), sum(trace.dropped.values())) == (TALLY, 2000)


def test_names_that_nearly_agree_are_pointed_out(saved):
    with pytest.warns(UserWarning, match="two names"):
        assert "SIX." in read(saved(as_text([*ROWS, (START, "NA", "SIX.")]))).services


def test_late_json_keys_count(saved):
    early = (json.dumps({"time": START, "cell": "a"}) + "\n") * 10_500
    rows = [{"service": "b"}, {"service": "b", "count": 7}]
    late = "".join(json.dumps({"time": START, "cell": "a"} | row) + "\n" for row in rows)
    assert counted(read(saved(early + late))) == {(0, "a", "b"): 8}


def pivoted(index, columns, name):
    table = SUMMED.pivot_table("count", index, columns, "sum")
    return table.set_axis([*map(name, table.columns)], axis=1).to_csv(float_format="%d")


NESTED = [{"at": {"ts": t}, "k8s": {"node": c}, "service": {"name": s}} for t, c, s in ROWS]
BY_NUMBER = {"time_column": "1", "cell_column": "2", "service_column": "3"}
SHAPES = {
    "long field": (lambda: as_csv(FRAME.assign(note=["x\n," * 50_000] + [""] * 239)), {}),
    "no header": (lambda: as_csv(FRAME, header=False, sep=";"), BY_NUMBER),
    "numbers and a header": (lambda: as_csv(FRAME), BY_NUMBER),
    "pandas' numbers": (lambda: as_csv(FRAME, header=[0, 1, 2]), BY_NUMBER),
    "spaces": (lambda: as_csv(FRAME, sep=" "), {}),
    "array on one line": (lambda: json.dumps([x | {"pad": "x" * 5000} for x in NESTED]), {}),
    "pasted": (lambda: f"```json\n// a\n{json.dumps(NESTED, indent=1)}\n```\n", {}),
    "commas": (lambda: "".join(f"{json.dumps(x)},\n" for x in NESTED), {}),
    "reply": (lambda: json.dumps({"ok": True, "data": {"rows": NESTED}}, indent=1), {}),
    "indented objects": (lambda: "\n".join(json.dumps(x, indent=2) for x in NESTED), {}),
    "structs": (lambda: pd.DataFrame(NESTED).to_parquet(), {"cell_column": "k8s.node"}),
    "a column a service": (lambda: pivoted(["time", "cell"], "service", str), {}),
    "labels": (
        lambda: pivoted(
            "time", ["cell", "service"], lambda x: 'up{{zone="{}",app="{}"}}'.format(*x)
        ),
        {},
    ),
    "a column a minute": (
        lambda: pivoted(["cell", "service"], "time", lambda t: (t - START) // 60 + 1),
        {},
    ),
    "a column a moment": (lambda: pivoted(["cell", "service"], "time", stamp("%F %H:%M")), {}),
}


@pytest.mark.filterwarnings("ignore:.*has no column for")
@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(saved, shape, monkeypatch):
    monkeypatch.setattr("ttosc_jax.inputs.text.BLOCK_CHARACTERS", 999)
    make, settings = SHAPES[shape]
    trace = read(saved(make()), **settings)
    assert (counted(trace), trace.dropped) == (TALLY, {})


def test_files_of_numbered_minutes_follow_each_other_by_their_days(saved):
    days = [saved(f"HashApp,Region,1,2,3\na,b,{n},0,1\n", f"calls.d0{n}.csv") for n in (1, 2)]
    trace = read(days)
    assert (trace.starts_s, trace.counts.ravel().tolist()) == ((0, 86400), [1, 0, 1, 2, 0, 1])


def test_a_workbook_is_read_as_it_is_seen(saved):
    header = ["time", "cell", "service", "count", "note"]
    shown = [header, [START, "a_x000D_", "b", 2, "=1+1"]]
    content = as_xlsx(("hidden", [header, [START, "old", "b", 9]]), ("visible", shown))
    assert counted(read(saved(content))) == {(0, "a", "b"): 2}

    blank = as_xlsx(("visible", [*shown, [START, "a", "b", "=D2*2"]]))
    with zipfile.ZipFile(io.BytesIO(blank)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    zero = {
        k: x.replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>")
        for k, x in parts.items()
    }
    assert zero != parts
    for content in (blank, as_zip(zero)):
        with pytest.raises(ValueError, match="cell D3 has a formula that was never calculated"):
            read(saved(content))
    calculated = as_zip({k: x.replace(b'fullCalcOnLoad="1"', b"") for k, x in zero.items()})
    assert counted(read(saved(calculated))) == {(0, "a", "b"): 2}


TEXT = as_text(ROWS).encode()
HALVES = {
    "../a.csv": as_text(ROWS[:99]).encode(),
    "/b.gz": gzip.compress(as_text(ROWS[99:]).encode()),
}
CLUTTER = {
    ".DS_Store": b"\0\1",
    "README.md": b"Words",
    "x/Thumbs.db": b"\0\1",
    "new.gz": gzip.compress(b""),
}
PACKED = {
    "xz": lambda: lzma.compress(TEXT),
    "two bzip2 streams": lambda: bz2.compress(TEXT[:999]) + bz2.compress(TEXT[999:]),
    "two zstd frames": lambda: b"".join(
        pa.compress(x, "zstd", True) for x in (TEXT[:999], TEXT[999:])
    ),
    "tar.gz": lambda: gzip.compress(as_tar(HALVES | CLUTTER)),
    "tar": lambda: as_tar(HALVES),
    "zip in a tar": lambda: as_tar({"in.zip": as_zip(HALVES | CLUTTER)}),
    "parquet in a zip": lambda: as_zip({"a": FRAME.to_parquet(), "_SUCCESS": b""}),
}


@pytest.mark.parametrize("form", PACKED)
def test_containers_are_streamed_and_a_cut_one_is_refused(saved, form, tmp_path):
    content = PACKED[form]()
    assert counted(read(saved(content))) == TALLY
    assert [path.name for path in tmp_path.iterdir()] == ["log"]
    with pytest.raises(ValueError, match=r"damaged|not a readable"):
        read(saved(content[: len(content.rstrip(b"\0")) - 40]))


def test_a_copy_counts_once_but_a_file_that_only_begins_alike_counts(saved):
    long = TEXT + TEXT.partition(b"\n")[2] * 20
    paths = [saved(long, "a"), saved(gzip.compress(long), "a.gz"), saved(long + b"0,NA,six\n", "b")]
    with pytest.warns(UserWarning, match=r"a\.gz is the same as"):
        assert read(paths).counts.sum() == 42 * len(ROWS) + 1
    with warnings.catch_warnings(action="error"):
        sites = read([saved(TEXT, "eu.west.log.1"), saved(TEXT, "us.csv")], cell_from_file=True)
    assert sites.cells == ("eu.west", "us")


@pytest.mark.parametrize("pack", [bz2.compress, lambda x: as_zip({"a": x}, zipfile.ZIP_BZIP2)])
def test_an_archive_that_expands_past_the_limit_is_refused(saved, pack, monkeypatch):
    monkeypatch.setattr("ttosc_jax.inputs.containers.ANY_MAY_REACH", 2**16)
    with pytest.raises(ValueError, match="expands past the limit"):
        read(saved(pack(b"time,cell,service\n" + b"0,a,b\n" * 10**5)))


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
