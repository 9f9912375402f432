import collections
import gzip
from datetime import UTC, datetime

import jax
import numpy as np
import pytest

from ttosc_jax import evaluate_policies, run_training
from ttosc_jax.data.trace import read_trace
from ttosc_jax.world import build_world

START = 1_800_000_000
CELLS, SERVICES = ["NA", "007"], ["café", "a,b", "$x^$", "=1+1", "[bold]", "six", "seven"]


def requests(slots=120):
    rng = np.random.default_rng(0)
    times = START + rng.integers(0, 60 * slots, 20 * slots)
    return [(int(t), str(rng.choice(CELLS)), str(rng.choice(SERVICES))) for t in times]


def as_text(rows, delimiter=",", time=str):
    lines = [("time", "cell", "service"), *((time(t), c, f'"{s}"') for t, c, s in rows)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def stamp(form):
    return lambda seconds: datetime.fromtimestamp(seconds, UTC).strftime(form)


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
}


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_counts_equal_a_plain_tally(logged, form):
    trace = read_trace(logged(FORMS[form](requests())))
    counted = {
        (slot, trace.cells[m], trace.services[j]): count
        for (slot, m, j), count in np.ndenumerate(trace.counts)
        if count
    }
    assert counted == collections.Counter(((t - START) // 60, c, s) for t, c, s in requests())
    assert not trace.dropped


def test_every_dropped_row_is_counted_with_its_reason(logged):
    text = as_text(requests()) + f"soon,NA,six\n{START},NA\n{START},,six\n{START},rare,six\n"
    assert read_trace(logged(text)).dropped == {
        "unreadable time (first on line 2402)": 1,
        "fields do not match the header (first on line 2403)": 1,
        "no cell or no service (first on line 2404)": 1,
        "cell not among the busiest 2": 1,
    }


def test_a_stray_date_allocates_no_decades(logged):
    trace = read_trace(logged(as_text([(0, "NA", "six"), *requests()])))
    assert trace.stretches.tolist() == [0, 1, 121]


def test_training_sees_the_earlier_part_and_evaluation_the_later(logged):
    # A slot's count is its number, and the log has a gap after slot 40.
    rows = [(START + 60 * (n + 500 * (n > 40)), "a", "b") for n in range(1, 101) for _ in range(n)]
    world = build_world(logged(as_text(rows)))
    keys = jax.random.split(jax.random.key(0), 300)
    seen = np.asarray(jax.vmap(world.env.episode_demand)(keys)).reshape(300, -1)
    assert (seen.min(), seen.max(), world.training_sample(512).max()) == (1, 70, 70)
    assert not ((seen[:, 0] <= 40) & (seen[:, -1] > 40)).any()
    scored = world.held_out()[:, 1:]
    assert world.held_out().min() == 71
    assert len(np.unique(scored)) == scored.size


def test_a_run_keeps_its_log_and_its_names(logged, tmp_path):
    run = run_training(logged(as_text(requests()), episodes=2), tmp_path / "run", quiet=True)
    (tmp_path / "log.csv").unlink()
    assert sorted(run.results["services"]) == sorted(SERVICES)
    assert evaluate_policies(run, quiet=True)["lower_bound_s"] == run.results["lower_bound_s"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,cell,service\n", "no rows"),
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
