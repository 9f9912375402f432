"""The public benchmarks' formats, on instances made here and small enough to enumerate."""

import functools
import gzip
import itertools

import networkx as nx
import numpy as np
import pytest

import ttosc_jax as tt
from ttosc_jax.studies.benchmarks import records, report
from ttosc_jax.studies.benchmarks.records import contest
from ttosc_jax.studies.benchmarks.records.contest import read_instance


def written(path, rows):
    text = "".join(" ".join(map(str, row)) + "\r\n" for row in rows).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
    return path


def videos(rng):
    """The rows of a file with 5 videos, 4 endpoints and 2 caches, and the best score."""
    sizes, centre = rng.integers(20, 70, 5), rng.integers(400, 900, 4)
    links = [{c: rng.integers(1, 300) for c in own} for own in ([0, 1], [1], [], [1, 0])]
    requests = np.c_[rng.integers(0, 5, 14), rng.integers(0, 4, 14), rng.integers(1, 999, 14)]
    rows = [(5, 4, 14, 2, 100), sizes]
    for far, own in zip(centre, links, strict=True):
        rows += [(far, len(own)), *own.items()]

    def score(caches):
        saved = sum(
            n * max([0, *(centre[e] - ms for c, ms in links[e].items() if v in caches[c])])
            for v, e, n in requests
        )
        return 1000 * saved // requests[:, 2].sum()

    sets = (x for n in range(6) for x in itertools.combinations(range(5), n))
    fitting = [x for x in sets if sizes[[*x]].sum() <= 100]
    return [*rows, *requests], max(map(score, itertools.product(fitting, repeat=2)))


def medians(rng):
    ends = [*itertools.pairwise(range(1, 13)), *rng.integers(1, 13, (12, 2)), (2, 1)]
    edges, graph = [(a, b, rng.integers(1, 99)) for a, b in ends], nx.Graph()
    graph.add_weighted_edges_from(edges)  # which keeps the last of a repeated edge
    far = nx.floyd_warshall_numpy(graph)
    best = min(far[[*x]].min(0).sum() for x in itertools.combinations(range(12), 3))
    return [(12, len(edges), 3), *edges], best


@pytest.mark.parametrize(("make", "name"), [(videos, "a.in.gz"), (medians, "a.txt")])
def test_we_and_highs_reach_the_enumerated_optimum(make, name, tmp_path, monkeypatch):
    monkeypatch.setattr(
        contest, "plan_deployment", functools.partial(tt.plan_deployment, rounds=20)
    )
    rows, best = make(np.random.default_rng(1))
    part = records.measure([written(tmp_path / name, rows)], 60)
    (found,) = part["files"].values()
    assert found["plan_deployment"]["score"] == found["HiGHS"]["score"] == best
    assert f"{int(best):,} (optimal)" in report.records(part)
    instance = read_instance(tmp_path / name)
    assert instance.score(instance.problem()["demand"][0] >= 0) is None


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "begins with 0 number"),
        ([(2, 1, 1), (1, 3, 5)], "line 2: 3 in the edges must be from 1 to 2"),
        ([(2, 1, 1), (1, 2, "5.5")], r"line 2: '\.5' is no count"),
        ([(2, 2, 1), (1, 2, 5)], "ends within the edges"),
        ([(2, 1, 1), (1, 2, 5), (), (7,)], "line 4: more follows"),
        ([(3, 1, 1), (1, 2, 5)], "no path leads from node 1 to node 3"),
        ([(10**7, 9, 1, 9, 1)], "over the limit"),
    ],
)
def test_a_bad_instance_is_refused_with_its_place(rows, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_instance(written(tmp_path / "bad.txt", rows))
