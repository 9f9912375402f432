"""Files as programs and people hand them over: a second input of each kind."""

import json

import numpy as np
import pytest
from conftest import run
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import START, read

from ttosc_jax.core.errors import InputError


def access(second, service="maps", query=""):
    time = f"15/Jan/2027:08:{second // 60:02}:{second % 60:02} +0000"
    return f'192.0.2.1 - - [{time}] "GET /{service}/1?{query} HTTP/1.1" 200 1 "-" "x y"'


def as_json(second, service="maps", query=""):
    return json.dumps({"time": START + second, "path": f"/{service}/1?{query}"})


def totals(trace):
    found = np.ndenumerate(trace.counts.sum(0))
    return {(trace.cells[m], trace.services[j]): count for (m, j), count in found if count}


def described(*flags):
    return json.loads(run("describe", *flags, "--json"))


# Each gives the file's line for a part of a log's line, which may be its last.
WRAPPERS = {
    "cri": lambda text, last: f"2027-01-15T08:00:00Z stdout {'PF'[last]} {text}",
    "docker": lambda text, last: json.dumps({"log": text + "\n" * last, "stream": "stdout"}),
    "fluent bit": lambda text, last: json.dumps({"log": text, "stream": "a", "_p": "PF"[last]}),
    "fluentd": lambda text, last: json.dumps({"message": text, "logtag": "PF"[last]}),
}


@settings(max_examples=80)
@given(
    st.sampled_from([*WRAPPERS, "stripped", "bare"]),
    st.sampled_from([access, as_json]),
    st.lists(
        st.tuples(st.sampled_from([0, 0, 4090, 9000, 40_000]), st.sampled_from("......cj")),
        min_size=4,
        max_size=12,
    ),
    st.integers(4096, 16384),
)
def test_every_record_is_kept_or_dropped(tmp_path_factory, wrapper, form, fates, size):
    """A record may be lengthened, cut off, or joined to the next for want of a newline."""
    records, pending = [], ""
    for second, (length, fate) in enumerate([(0, "."), *fates, (0, ".")]):
        pending += form(second, query="x" * length)[: 30 if fate == "c" else None]
        if fate != "j":
            records, pending = [*records, pending], ""
    lines = []
    for text in records:
        parts = [text[i : i + size] for i in range(0, len(text), size)]
        if wrapper in WRAPPERS:
            lines += [WRAPPERS[wrapper](x, i == len(parts)) for i, x in enumerate(parts, 1)]
        else:
            lines.append(text if wrapper == "bare" else json.dumps({"log": text, "stream": "a"}))
    (path := tmp_path_factory.mktemp("log") / "a.log").write_text("\n".join(lines) + "\n")
    try:
        trace = read(path, cell_from_file=True)
    except InputError:
        assert {fate for _, fate in fates} != {"."}
        return
    counted, kinds = trace.counts.sum() + sum(trace.dropped.values()), {x for _, x in fates}
    # Two records that share an envelope are one to its writer.
    assert len(records) <= counted <= len(fates) + 2
    assert counted == len(fates) + 2 or ("j" in kinds and (wrapper != "bare" or "c" in kinds))
    if {fate for _, fate in fates} == {"."}:
        assert not trace.dropped


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("form", [access, as_json])
def test_a_part_whose_rest_is_lost_swallows_nothing(tmp_path, wrapper, form):
    wrap, lost = WRAPPERS[wrapper], form(0, query="x" * 9000)[:5000]
    lines = [wrap(form(1), True), wrap(lost, False), wrap(form(2), True), wrap(lost, False)]
    (tmp_path / "a.log").write_text("\n".join(lines * 1 + [wrap(form(3), True), wrap(lost, False)]))
    trace = read(tmp_path / "a.log", cell_from_file=True)
    assert (trace.counts.sum(), sum(trace.dropped.values())) == (3, 3)


def caddy(logger, second, console):
    fields = {"request": {"uri": "/maps/1", "host": "a.example"}, "status": 502}
    if console:
        return f"{START + second}.5\t\x1b[34mINFO\x1b[0m\t{logger}\thandled\t{json.dumps(fields)}"
    return json.dumps({"ts": START + second, "logger": logger} | fields)


@pytest.mark.parametrize("console", [False, True])
def test_caddys_remarks_are_no_requests(tmp_path, console):
    loggers = ("http.handlers.reverse_proxy", "http.log.error.log0", "http.log.access.log0")
    (tmp_path / "a.log").write_text(
        "\n".join(caddy(x, n, console) for n in range(9) for x in loggers)
    )
    assert totals(read(tmp_path / "a.log", cell_from_file=True)) == {("a", "maps"): 9}


def test_nginx_proxy_managers_lines_with_retries_or_without_an_upstream(tmp_path):
    forms = ("HIT 502, 200 200", "- - 301", "404")
    lines = (
        f'[15/Jan/2027:08:00:00 +0000] {x} - POST http a.example "/maps" [Client ::1]'
        for x in forms
    )
    (tmp_path / "a.log").write_text("\n".join(lines))
    assert totals(read(tmp_path / "a.log", cell_from_file=True)) == {("a", "maps"): 3}


def test_a_global_zone_is_no_site(tmp_path):
    rows = "".join(f"{START + n},global,maps,{'ab'[n % 2]}\n" for n in range(6))
    (tmp_path / "log").write_text(f"time,zone,service,cache\n{rows}")
    with pytest.raises(InputError, match="--cell-column"):
        read(tmp_path / "log")
    assert read(tmp_path / "log", cell_column="cache").cells == ("a", "b")


@pytest.mark.parametrize(
    ("paths", "cells"),
    [
        (["a/access.log", "a/access.log.1", "b/access.log"], {"a": 2, "b": 1}),
        (["2027/01/14/x/a.log", "2027/01/15/x/a.log", "old/x/a.log"], {"a": 3}),
        (["a/2027-01-14/x.log", "a/2027-01-15/x.log", "b/2027-01-15/x.log"], {"a": 2, "b": 1}),
        (["01/x.log", "02/x.log"], {"01": 1, "02": 1}),
        (["x/a.log", "y/b.log"], {"a": 1, "b": 1}),
        (["a/x.log", "a/y.log", "b/x.log"], None),
    ],
)
def test_files_or_else_their_folders_name_the_cells(tmp_path, paths, cells):
    for second, path in enumerate(paths := [tmp_path / x for x in paths]):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(access(second))
    if cells is None:
        with pytest.raises(InputError, match="List the cells in --sites"):
            read(paths, cell_from_file=True)
        (tmp_path / "sites").write_text("name,lat,lon\na,1,1\nb,2,2")
        found = described("--trace", *paths, "--cell-from-file", "--sites", tmp_path / "sites")
        assert found["totals"] == [[2], [1]]
    else:
        assert totals(read(paths, cell_from_file=True)) == {
            (x, "maps"): n for x, n in cells.items()
        }


def test_a_rate_with_absent_samples_counts_only_its_own_steps(tmp_path):
    rows = "".join(f"{START + 30 * n},a,maps,2\n" for n in (0, 7, 11, 20, 26, 41))
    (tmp_path / "log").write_text(f"time,site,service,rps\n{rows}")
    assert totals(read(tmp_path / "log")) == {("a", "maps"): 6 * 2 * 30}


def test_windows_that_overlap_are_not_added_up(tmp_path):
    header = 'Time,"increase(hits_total{site=""a"",service=""maps""}[5m])"\n'
    (tmp_path / "log").write_text(header + "".join(f"{START + 60 * n},50\n" for n in range(10)))
    assert totals(read(tmp_path / "log", query_gives="count")) == {("a", "maps"): 100}


@pytest.mark.filterwarnings("ignore:.*has no column for the service")
def test_a_column_of_codes_is_no_service(tmp_path):
    rows = (f"{START + 60 * n},a,{x},{n % 3},{n + 9}\n" for n in range(4) for x in (200, 404, 500))
    (tmp_path / "log").write_text("time,site,result,barcode,chat\n" + "".join(rows))
    assert totals(read(tmp_path / "log", query_gives="count")) == {
        ("a", "barcode"): 9,
        ("a", "chat"): 126,
    }


def test_a_trace_of_model_serving_is_one_service(tmp_path):
    rows = [f"2027-01-15 08:00:{n:02}.25,{100 + 7 * n},{n * n}" for n in range(20)]
    (tmp_path / "eu.csv").write_text("\n".join(["TIMESTAMP,ContextTokens,GeneratedTokens", *rows]))
    assert totals(read(tmp_path / "eu.csv", cell_from_file=True)) == {("eu", "all"): 20}

    rows = [f"{START + n},{'xy'[n % 2]}" for n in range(20)]
    (tmp_path / "eu.csv").write_text("\n".join(["time,Dienst", *rows]))
    with pytest.raises(InputError, match="--service-column '' if all is one service"):
        read(tmp_path / "eu.csv", cell_from_file=True)
    assert read(tmp_path / "eu.csv", cell_from_file=True, service_column="").services == ("all",)


@pytest.mark.parametrize("length", [{"length_km": 200}, {"Distance": "200 km"}, {"dist_m": 2e5}])
def test_a_links_length_gives_its_latency(tmp_path, length):
    graph = {
        "nodes": [{"id": "a"}, {"id": "b"}],
        "links": [{"source": "a", "target": "b"} | length],
    }
    (tmp_path / "graph").write_text(json.dumps(graph))
    assert described("--topology", tmp_path / "graph")["network"]["latency_ms"][0] == [0, 1]


def test_pings_as_their_programs_print_them(tmp_path):
    (tmp_path / "sites").write_text("name\na\nb\nc")
    rows = "a,b,time<1ms\na,b,Request timed out.\na,c,*\nb,c,time=4 ms\nb,c,Host Unreachable"
    (tmp_path / "links").write_text(f"from,to,ping\n{rows}")
    found = described("--sites", tmp_path / "sites", "--links", tmp_path / "links")["network"]
    assert found["latency_ms"][:2] == [[0, 0.5, None], [0.5, 0, 4]]


@pytest.mark.parametrize(
    ("header", "form"),
    [("coordinates", '"{0}, {1}"'), ("geom_wkt", "POINT({1} {0})"), ("lon/lat", "{1}/{0}")],
)
def test_coordinates_may_stand_in_one_column(tmp_path, header, form):
    places = {"a": (10.5, 50.5), "b": (50.5, 10.5)}
    rows = "".join(f"{name},{form.format(*x)}\n" for name, x in places.items())
    (tmp_path / "sites").write_text(f"name,{header}\n{rows}")
    (tmp_path / "log").write_text(f"time,lat,lon,service\n{START},10.4,50.4,maps")
    assert described("--sites", tmp_path / "sites", "--trace", tmp_path / "log")["totals"] == [
        [1],
        [0],
    ]


def test_rows_of_units_and_of_totals_are_no_sites(tmp_path):
    (tmp_path / "sites").write_text(
        "Site,Storage,Cores\n,(MB),count\na,500,4\nb,1500,8\nTOTAL,2000,12\n"
    )
    found = described("--sites", tmp_path / "sites")["network"]
    assert (found["cells"], found["storage_gb"]) == (["a", "b"], [0.5, 1.5])


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
def test_two_encodings_in_one_file_are_refused_by_name(tmp_path):
    row = f"{START},Köln,maps\n"
    (tmp_path / "log").write_bytes(f"time,site,service\n{row}".encode() + row.encode("cp1252"))
    with pytest.raises(InputError, match="mixes encodings"):
        read(tmp_path / "log")
