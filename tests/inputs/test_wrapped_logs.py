"""Requests within envelopes, and in the fields of structured logs."""

import json

import pytest
from logs import START, counted, read, stamp, tally

ROWS = [(START + 7 * n, "north", ("maps", "chat", "a b")[n % 3]) for n in range(40)]
ISO, WEB = stamp("%FT%TZ"), stamp("%d/%b/%Y:%T +0000")
# The envelope's time is not the request's.
LATE = ISO(START + 9999)


def path(service):
    return f"/{service.replace(' ', '%20')}/item/7?page=1"


def combined(time, service):
    return f'192.0.2.7 - - [{WEB(time)}] "GET {path(service)} HTTP/1.1" 200 5 "-" "{"x" * 5000}"'


def envoy(time, service):
    return f'[{ISO(time)}] "GET {path(service)} HTTP/1.1" 200 - 0 5 1 1 "-" "x" "i" "h" "u"'


def structured(time, service):
    return json.dumps({"ts": time, "request": {"uri": path(service)}, "pad": "x" * 5000})


def docker(line):
    parts = [f"{line}\n"[first:][:4096] for first in range(0, len(line) + 1, 4096)]
    return "\n".join(json.dumps({"log": x, "stream": "stdout", "time": LATE}) for x in parts)


def cri(line):
    first = f"{LATE} stdout P {line[:4096]}\n" * (len(line) > 4096)
    return f"{first}{LATE} stdout F {line[4096:] or line}"


ENVELOPES = {
    "docker": docker,
    "cri": cri,
    "compose": "web-1  | {}".format,
    "kubectl": f"[pod/web-1/nginx] {LATE} {{}}".format,
    "shipper": lambda x: json.dumps({"log": x, "kubernetes": {"labels": {"app": "nginx"}}}),
    "journal": lambda x: json.dumps({"MESSAGE": x, "_HOSTNAME": "h"}),
}


@pytest.mark.parametrize("line", [combined, envoy, structured])
@pytest.mark.parametrize("envelope", ENVELOPES)
def test_a_line_is_read_from_within_its_envelope(saved, envelope, line):
    lines = ["starting up", *(line(time, service) for time, _, service in ROWS)]
    text = "\n".join(map(ENVELOPES[envelope], lines))
    trace = read(saved(text, "north.log"), cell_from_file=True)
    assert (counted(trace), trace.starts_s) == (tally(ROWS), (START,))


def test_lokis_lines_have_their_streams_labels(saved):
    values = [[f"{time}000000000", combined(time, service)] for time, _, service in ROWS]
    result = [{"stream": {"site": "north", "app": "nginx"}, "values": values}]
    reply = {"status": "success", "data": {"resultType": "streams", "result": result}}
    assert counted(read(saved(json.dumps(reply)))) == tally(ROWS)


def test_a_search_says_when_it_lacks_hits(saved):
    hits = [
        {"_source": {"@timestamp": ISO(t), "site": c, "url": {"path": path(s)}}} for t, c, s in ROWS
    ]
    reply = {"timed_out": False, "hits": {"total": {"value": 900}, "hits": hits}}
    with pytest.warns(UserWarning, match="only 40 of 900"):
        assert counted(read(saved(json.dumps(reply)))) == tally(ROWS)


@pytest.mark.parametrize(
    ("header", "form"),
    [("request", "GET {} HTTP/2"), ("url", "https://shop.example{}"), ("x", "{}")],
)
def test_a_path_in_a_column_gives_its_first_segment(saved, header, form):
    text = f"time,site,{header}\n" + "".join(
        f"{t},{c},{form.format(path(s))}\n" for t, c, s in ROWS
    )
    assert counted(read(saved(text), service_column=header)) == tally(ROWS)


def test_traefiks_numbers_of_two_pods_are_no_counts(saved):
    numbers = (n + 50_000 * (n % 2) for n in range(len(ROWS)))
    records = (
        {
            "time": ISO(t),
            "site": c,
            "RequestPath": path(s),
            "DownstreamStatus": 200,
            "RequestCount": n,
        }
        for (t, c, s), n in zip(ROWS, numbers, strict=True)
    )
    assert counted(read(saved("\n".join(map(json.dumps, records))))) == tally(ROWS)


def test_a_service_may_be_named_like_a_path(saved):
    assert read(saved(f"time,site,service\n{START},a,/api/v1\n")).services == ("/api/v1",)
