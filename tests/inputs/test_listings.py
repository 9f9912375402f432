"""Nodes as kubectl lists them, images as docker does, and measured round trips."""

import json

import pytest

from ttosc_jax import describe, make_env
from ttosc_jax.config.whole import Config


@pytest.fixture
def network(saved, capsys):
    def read(status=0, **tables):
        flags = [x for name, text in tables.items() for x in (f"--{name}", str(saved(text, name)))]
        assert describe.main([*flags, "--json"]) == status, capsys.readouterr().err
        out, said = capsys.readouterr()
        return said if status else json.loads(out)["network"]

    return read


def node(name, zone, cpu, memory, **spec):
    metadata = {"name": name, "labels": {"topology.kubernetes.io/zone": zone} if zone else {}}
    status = {"capacity": {"cpu": "99"}, "allocatable": {"cpu": cpu, "memory": memory}}
    return {"kind": "Node", "metadata": metadata, "spec": spec, "status": status}


NODES = [
    node("n1", "north", "3920m", "16Gi"),
    node("n2", "north", "4", "1048576Ki"),
    node("lone", None, "500m", "2G"),
    node("cordoned", "north", "8", "1Gi", unschedulable=True),
]
PRINTED = """\
$ kubectl get nodes -o custom-columns=...
NAME       CPU     MEMORY      STATUS                     ZONE
n1         3920m   16Gi        Ready                      north
n2         4       1048576Ki   Ready                      north
lone       500m    2G          Ready                      <none>
cordoned   8       1Gi         Ready,SchedulingDisabled   north
"""


@pytest.mark.parametrize("text", [json.dumps({"kind": "List", "items": NODES}, indent=4), PRINTED])
def test_the_nodes_of_a_zone_are_one_site(network, text):
    found = network(sites=text)
    assert (found["cells"], found["cores"]) == (["north", "lone"], [7.92, 0.5])
    assert found["memory_gb"] == pytest.approx([17 * 2**30 / 1e9, 2])
    assert found["storage_gb"] == [None, None]


def test_a_long_list_of_closed_nodes_says_how_many_it_leaves_out(saved, capsys):
    closed = [node(f"c{i}", "north", "8", "1Gi", unschedulable=True) for i in range(13)]
    path = saved(json.dumps({"kind": "List", "items": [NODES[0], *closed]}))
    assert describe.main(["--sites", str(path)]) == 0
    assert "c8, c9 and 3 more." in capsys.readouterr().out


def test_the_use_of_nodes_is_not_their_size(network):
    text = "NAME   CPU(cores)   MEMORY(bytes)\nn1     250m         900Mi\n"
    assert "what the nodes use" in network(2, sites=text)
    assert "line 3, node 'n1': its cores is 'lots'" in network(
        2, sites=PRINTED.replace("3920m", "lots ")
    )


@pytest.mark.parametrize(
    "text",
    [
        "REPOSITORY      TAG      IMAGE ID       CREATED             SIZE\n"
        "host:5000/web   1        3eef4d84e990   3 weeks ago         1.2GB\n"
        "<none>          <none>   aaaaaaaaaaaa   About an hour ago   5MB\n"
        "db              15       19d75596dfde   3 weeks ago         13.3kB\n"
        "db              16       29d75596dfde   3 weeks ago         851MB\n",
        "IMAGE             ID             DISK USAGE   CONTENT SIZE   EXTRA\n"
        "host:5000/web:1   3eef4d84e990        1.2GB          400MB    U\n"
        "db:15             19d75596dfde       13.3kB            2kB\n"
        "db:16             29d75596dfde        851MB          300MB\n",
        json.dumps(
            [
                {"Id": "sha256:1", "RepoTags": [name], "Size": size}
                for name, size in {
                    "host:5000/web:1": 12 * 10**8,
                    "db:15": 13300,
                    "db:16": 851 * 10**6,
                }.items()
            ]
        ),
    ],
)
def test_an_image_is_named_by_its_repository(network, text):
    found = network(services=text)
    assert found["services"] == ["host:5000/web", "db:15", "db:16"]
    assert found["service_gb"] == [1.2, 13.3e-6, 0.851]


@pytest.mark.parametrize(
    "links",
    [
        "from,to,ping\na,c,\na,b,14\nb,c,15\n",
        "src,dst,rtt_seconds\na,b,0.013\na,b,0.014\na,b,0.9\nc,b,0.015\n",
        "from,to,mbps,RTT\na,b,9,14 ms\nb,c,9,15000us\n",
        "MS,A,B,C,\na,,14,,\nb,,,15,\nc,,,,\n",
        "RTT (us),a,b,c\na,0,14000,-\nb,,0,15000\nc,,,0\n",
    ],
)
def test_round_trips_count_whole_and_unmeasured_pairs_have_no_link(network, links, tmp_path):
    found = network(sites="name\na\nb\nc\n", links=links)
    assert found["latency_ms"] == [[0, 14, None], [14, 0, 15], [None, 15, 0]]
    made = make_env(Config().replace(sites=tmp_path / "sites", links=tmp_path / "links")).network
    assert (made.link_mbps[0, 1:] > 0).tolist() == [True, False]
    assert made.latency_ms[2, 1] == 15


def test_a_matrix_may_have_the_cloud(saved):
    links = saved("ms,a,b,cloud\na,,5,80\nb,6,,90\n")
    made = make_env(Config().replace(sites=saved("name\na\nb\n", "sites"), links=links)).network
    assert (made.latency_ms.tolist(), made.cloud_latency_ms.tolist()) == (
        [[0, 5], [6, 0]],
        [80, 90],
    )
