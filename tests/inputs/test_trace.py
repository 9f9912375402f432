import collections
import gzip
import io
import json
from datetime import UTC, datetime, timedelta, timezone

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from logs import SERVICES, START, as_text, counted, requests, stamp

from ttosc_jax import evaluate_policies, run_training
from ttosc_jax.inputs.trace import read_trace as read
from ttosc_jax.scenarios.world import build_world

HEADER = ("time", "cell", "service")


def read_trace(config, *known):
    return read(config.log, config.scenario, config.files.decimal_mark, *known)


def as_parquet(rows, time=int):
    return pd.DataFrame([(time(t), c, s) for t, c, s in rows], columns=HEADER).to_parquet()


def as_workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Log")
    for row in (["Requests"], [], HEADER):
        sheet.append(row)
    for number, (t, cell, service) in enumerate(rows, 4):
        moment = datetime.fromtimestamp(t, UTC).replace(tzinfo=None)
        sheet.append([moment, 7 if cell == "007" else cell, service])
        sheet.cell(number, 2).number_format, sheet.cell(number, 3).data_type = "000", "s"
    book.save(content)
    return content.getvalue()


def as_json_lines(rows):
    return "".join(json.dumps({"service": s, "ts": t, "cell": c}) + "\n\n" for t, c, s in rows)


def with_counts(rows):
    tally = collections.Counter((t // 60 * 60, c, s) for t, c, s in rows)
    return "Requests|App|Site ID|Timestamp\n" + "".join(
        f"{n}|{s}|{c}|{t}\n" for (t, c, s), n in tally.items()
    )


TALLY = collections.Counter(((t - START) // 60, c, s) for t, c, s in requests())


@pytest.fixture
def logged(tiny, tmp_path):
    def write(content, **settings):
        path = tmp_path / "log.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tiny.replace(trace=path, **settings)

    return write


FORMS = {
    "plain": as_text,
    "tabs": lambda rows: as_text(rows, "\t"),
    "gzip": lambda rows: gzip.compress(as_text(rows).encode()),
    "split accents": lambda rows: as_text(rows).replace("é", "e\u0301", 5),
    "utf-16": lambda rows: as_text(rows).encode("utf-16"),
    "mark and crlf": lambda rows: as_text(rows).replace("\n", "\r\n").encode("utf-8-sig"),
    "windows": lambda rows: as_text(rows, ";", stamp("%d.%m.%Y %H:%M:%S")).encode("cp1252"),
    "title": lambda rows: "Requests\n\n" + as_text(rows).replace("time,cell", " Time ,CELL") + "\n",
    "iso": lambda rows: as_text(rows, time=lambda t: stamp("%Y-%m-%dT%H:%M:%S+01:00")(t + 3600)),
    "milliseconds": lambda rows: as_text(rows, time=lambda t: f"{t}000"),
    "decimal comma": lambda rows: as_text(rows, ";", lambda t: f"{t},25"),
    "iso without a zone": lambda rows: as_text(rows, time=stamp("%Y-%m-%d %H:%M:%S")),
    "web server": lambda rows: as_text(
        rows, time=lambda t: stamp("[%d/%b/%Y:%H:%M:%S -0400]")(t - 14400)
    ),
    "day first": lambda rows: as_text(rows, time=stamp("%d/%m/%Y %H:%M")),
    "month first": lambda rows: as_text(rows, time=stamp("%m/%d/%Y %I:%M:%S %p")),
    "compact": lambda rows: as_text(rows, time=stamp("%Y%m%d%H%M%S")),
    "compact minutes": lambda rows: as_text(rows, time=stamp("%Y%m%d%H%M")),
    "mixed": lambda rows: as_text(rows, time=lambda t: stamp("%FT%TZ")(t) if t % 2 else str(t)),
    "no quotes": lambda rows: as_text(rows, "\t").replace('"', ""),
    "empty rows": lambda rows: as_text(rows, ";").replace('"', "").replace("\n", "\n;;\n", 9),
    "counts": with_counts,
    "json lines": as_json_lines,
    "parquet": as_parquet,
    "parquet floats": lambda rows: as_parquet(rows, lambda t: t * 1000.0),
    "parquet in a zone": lambda rows: gzip.compress(
        as_parquet(rows, lambda t: datetime.fromtimestamp(t, timezone(timedelta(hours=9))))
    ),
    "xlsx": as_workbook,
}


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_counts_equal_a_plain_tally(logged, form):
    trace = read_trace(logged(FORMS[form](requests())))
    assert counted(trace) == TALLY
    assert trace.starts_s == (START,)
    assert not trace.dropped


def test_files_of_several_formats_make_one_log(tiny, tmp_path):
    (tmp_path / "a1.log").write_text(as_text(requests()[:900]), "utf-8")
    (tmp_path / "a2.log").write_bytes(as_parquet(requests()[900:1500]))
    (tmp_path / "b[1]").write_text(as_json_lines(requests()[1500:]) + "{broken\n")
    trace = read_trace(tiny.replace(trace=[tmp_path / n for n in ("a*.log", "b[1]", "a1.log")]))
    assert counted(trace) == TALLY
    assert list(trace.dropped) == [
        f"fields do not match the header (first in {tmp_path}/b[1], line 1801)"
    ]


def test_lines_are_numbered_across_blocks_of_either_reader(logged, monkeypatch):
    monkeypatch.setattr("ttosc_jax.inputs.text.BLOCK_CHARACTERS", 300)
    lines = as_text(requests(), ";").replace('"', "").splitlines()
    lines[500:500] = [f'{START};NA;"' + "long\n" * 200 + '"', "", "never;NA;six"]
    trace = read_trace(logged("\n".join([*lines, "later;NA;six"])))
    assert trace.files[0]["bad_rows"] == {"unreadable time": [703, 2605]}
    assert counted(trace) == TALLY


def test_coordinates_go_to_the_nearest_site(logged):
    # Across the date line, and far north, the nearest in degrees is not the nearest on the ground.
    sites = np.array([[0, 179.9], [0, -178], [80, 20], [76, 0]])
    rows = [(0, -179.9), (0, -178.5), (0, -178.5), (80, 0), (95, 0)]
    text = "time,lat,lon,service\n" + "".join(f"{START},{a},{b},six\n" for a, b in rows)
    trace = read_trace(logged(text), list("wxyz"), None, sites)
    assert trace.counts.ravel().tolist() == [1, 2, 1, 0]
    assert trace.dropped == {"coordinates unreadable or out of range (first on line 6)": 1}


def test_limits_are_refused_before_anything_large_is_made(logged, monkeypatch):
    text = as_text([(START + 180 * n, "a", "b") for n in range(200)])
    with pytest.raises(ValueError, match=r"2000 cells x 10000 services, over the limit"):
        read_trace(logged(text), ["a", *map(str, range(1999))], ["b", *map(str, range(9999))])
    monkeypatch.setattr("ttosc_jax.inputs.logs.requests.MAX_ROWS", 199)
    with pytest.raises(ValueError, match="limit of 199 rows"):
        read_trace(logged(text))


def test_every_dropped_row_is_counted_with_its_reason(logged):
    text = as_text(requests()) + f"soon,NA,six\n{START},NA\n{START},,six\n{START},rare,six\n"
    assert read_trace(logged(text)).dropped == {
        "unreadable time (first on line 2402)": 1,
        "fields do not match the header (first on line 2403)": 1,
        "no cell or no service (first on line 2404)": 1,
        "cell not among the busiest 2": 1,
    }


def test_many_junk_times_do_not_hide_the_form_of_the_rest(logged):
    junk = "service\n" + "".join(f"x{n},NA,six\n" for n in range(300))
    text = as_text(requests(), time=stamp("%d.%m.%Y %H:%M:%S")).replace("service\n", junk, 1)
    assert counted(read_trace(logged(text))) == TALLY


def test_a_stray_date_allocates_no_decades(logged):
    trace = read_trace(logged(as_text([(0, "NA", "six"), *requests()])))
    assert trace.stretches.tolist() == [0, 1, 121]


def test_training_sees_the_earlier_part_and_evaluation_the_later(logged):
    # A slot's count is its number, and the log has a gap after slot 40.
    rows = [(START + 60 * (n + 500 * (n > 40)), "a", "b") for n in range(1, 101) for _ in range(n)]
    world = build_world(logged(as_text(rows)))
    keys = jax.random.split(jax.random.key(0), 300)
    seen = np.asarray(jax.vmap(world.env.episode_demand)(keys)).reshape(300, -1)
    assert (seen.min(), seen.max(), world.history(512).max()) == (1, 70, 70)
    assert not ((seen[:, 0] <= 40) & (seen[:, -1] > 40)).any()
    scored = world.episodes().demand[:, 1:]
    assert world.episodes().demand.min() == 71
    assert len(np.unique(scored)) == scored.size


def test_a_run_keeps_its_log_and_its_names(logged, tmp_path):
    run = run_training(logged(as_text(requests()), episodes=2), tmp_path / "run", quiet=True)
    (tmp_path / "log.csv").unlink()
    assert sorted(run.results["services"]) == sorted(SERVICES)
    assert evaluate_policies(run, quiet=True)["lower_bound_s"] == run.results["lower_bound_s"]

    # Early requests turn the ranking around. By name, the held-out part is still the same.
    early = [(START, run.cells[-1], run.services[-1])] * 900
    (tmp_path / "new.csv").write_text(as_text([*early, *requests()]), "utf-8")
    again = evaluate_policies(run, trace=tmp_path / "new.csv", quiet=True)
    assert again["policies"]["ttosc"]["delay_s"] == run.results["policies"]["ttosc"]["delay_s"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,cell,service\n", "no rows"),
        ("time,cell,service,count\n1,a,b,-2\n", "Line 2: count not a number from 0"),
        ("time,cell,service,count\n1,a,b,1.234\n", "line 2: '1.234' can be read in two.*--decimal"),
        ("time,lat,lon,service\n1,2,3,b\n", "need --sites"),
        pytest.param("time,cell,service\n1,a," + "b" * 10**6, "line 2 is longer", id="long"),
        ("time,cell,service\n13/03/2026 1:00,a,b\n03/14/2026 1:00,a,b\n", "another order"),
        (b"PAR1broken", "not a readable Parquet"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        ("when,cell,service\n1,a,b\n", "no column 'time'. Its columns are 'when', 'cell'"),
        ("time,cell,service\n03/04/2026 10:00,a,b\n", "Line 2.*--time-format"),
        ("time,cell,service\nnan,a,b\n", "unreadable time 'nan'"),
        ('time,cell,service\n1,a,"b\n2,a,b\n', "line 2.*quotes"),
        ("time,cell,service\n1,a,b\n", "no two frames"),
        (b"\x1f\x8b\x08broken", "damaged gzip"),
    ],
)
def test_unusable_logs_are_explained(logged, content, message):
    with pytest.raises(ValueError, match=message):
        build_world(logged(content))
