import collections
import csv
import io
import json
from decimal import Decimal

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from logs import as_text, requests

from ttosc_jax import describe, make_env
from ttosc_jax.operations.description import fit_zipf
from ttosc_jax.scenarios.world import build_world

SITES = "name,lat,lon,cpu_ghz,storage_gb\nNA,0,0,20.5,1.5\n007,0,0.09,,1500 MB\né;,1,0,40,2\n"
SERVICES = 'name,size_mib,task_kb,pulls\n=1+1,1024,500,30\n"a,b",0.5,,10\n'


@pytest.fixture
def world(tiny, tmp_path):
    def build(sites=SITES, services=SERVICES, links=None, **settings):
        for name, content in {"sites": sites, "services": services, "links": links}.items():
            if content is not None:
                settings[name] = path = tmp_path / f"{name}.csv"
                path.write_bytes(content.encode() if isinstance(content, str) else content)
        return build_world(tiny.replace(**settings))

    return build


def european(text):
    rows = csv.reader(text.splitlines())
    return "".join(";".join(f'"{x.replace(".", ",")}"' for x in row) + "\r\n" for row in rows)


FORMS = {
    "plain": str,
    "semicolons": lambda text: european(text).encode("cp1252"),
    "utf-16": lambda text: text.encode("utf-16"),
    "title": lambda text: "\ufeffOur network, 2026\n\n" + text + ",,\n",
    "header": lambda text: (
        text.replace("name,", " NAME ,").replace("_ghz", " (GHz)").replace("e_mib", "e [MiB]")
    ),
}


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_tables_give_the_network_and_the_config_fills_the_rest(world, form):
    made = world(FORMS[form](SITES), FORMS[form](SERVICES), task_mbit=9)
    network = made.network
    assert (made.cells, made.services) == (("NA", "007", "é;"), ("=1+1", "a,b"))
    assert network.cpu_ghz.tolist() == [20.5, 50, 40]
    assert network.storage_gb.tolist() == [1.5, 1.5, 2]
    assert network.service_gb == pytest.approx([2**30 / 1e9, 2**19 / 1e9])
    assert network.task_mbit.tolist() == [4, 9]
    # 0.09 degrees are 10.0 km, a fifth of the reach; a whole degree is beyond it.
    assert network.link_mbps[0, 1:] == pytest.approx([900, 0], abs=0.2)
    assert "cpu_ghz of 1 of 3 sites: 50" in made.inventory.assumed
    assert not any("storage" in line for line in made.inventory.assumed)


def test_a_link_holds_both_ways_unless_the_way_back_is_listed(world):
    links = "from,to,rate_gbps\nNA,007,1\n007,é;,0.2\né;,007,50 Mbit/s\n"
    assert world(links=links).network.link_mbps.tolist() == [
        [0, 1000, 0],
        [1000, 0, 200],
        [0, 50, 0],
    ]


def test_latencies_come_from_a_column_or_from_distance(world):
    links = "from,to,mbps,Latency (s)\nNA,007,5,0.004\n007,NA,5,7 ms\nNA,é;,5,0.009\n"
    assert world(links=links).network.latency_ms.tolist() == [[0, 4, 9], [7, 0, 0], [9, 0, 0]]
    made = world(latency_ms_per_km=0.01, latency_ms=(2, 2))
    assert made.network.latency_ms[0] == pytest.approx([0, 2.1, 3.112], abs=1e-3)
    assert any("2 plus 0.01 for each km" in line for line in made.inventory.assumed)


def test_a_column_that_only_sounds_like_watts_is_left_alone(world):
    assert world(sites="name,busy,idle\na,yes,no\n").env.meters is None


def test_flags_settle_what_a_table_leaves_open(world):
    settings = {"decimal": "comma", "size_unit": "MB", "columns": ["service=Dienst", "size=Umfang"]}
    made = world(sites=None, services="Dienst;Umfang\nx;1.234\n", **settings)
    assert made.network.service_gb.tolist() == [1.234]


def test_one_workbook_holds_sites_and_services(world):
    content = io.BytesIO()
    with pd.ExcelWriter(content, "openpyxl") as book:
        sites = {"name": ["Bonn"], "server": ["rack"], "storage_gb": [5], "unit": ["Sales"]}
        pd.DataFrame(sites).to_excel(book, sheet_name="A", index=False)
        pd.DataFrame({"name": ["web"], "size_mb": [20.5]}).to_excel(book, sheet_name="B")
    made = world(content.getvalue(), content.getvalue())
    assert (made.cells, made.services) == (("Bonn",), ("web",))
    assert (*made.network.storage_gb, *made.network.service_gb) == (5, 0.0205)


def as_workbook(rows):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("decimal", [None, "comma"])
def test_a_typed_number_means_the_same_under_any_decimal_mark(world, decimal):
    for content in (
        as_workbook([["name", "size_gb"], ["a", 1.125], ["b", "0,5"]]),
        '{"name": "a", "size_gb": 1.125}\n{"name": "b", "size_gb": "0,5"}\n',
        pd.DataFrame({"name": ["a", "b"], "size_gb": [1.125, 0.5]}).to_parquet(),
        pd.DataFrame(
            {"name": ["a", "b"], "size_gb": map(Decimal, ["1.125", "0.500"])}
        ).to_parquet(),
    ):
        assert world(None, content, decimal=decimal).network.service_gb.tolist() == [1.125, 0.5]


@pytest.mark.parametrize("decimal", [[], ["--decimal", "comma"]])
def test_typed_counts_and_places_of_a_log_stay_as_they_are(decimal, tmp_path, capsys):
    (tmp_path / "sites.csv").write_text("name,lat,lon\nnear,1,0\nfar,50,0\n")
    (tmp_path / "log.jsonl").write_text(
        '{"time": 0, "lat": 1.125, "lon": 0, "service": 1.50, "count": 2.000}\n'
        '{"time": 0, "lat": "49,5", "lon": 0, "service": 1.50, "count": "3"}\n'
    )
    files = ["--sites", str(tmp_path / "sites.csv"), "--trace", str(tmp_path / "log.jsonl")]
    assert describe.main([*files, *decimal, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["services"], found["totals"]) == (["1.50"], [[2], [3]])


def test_a_header_alone_means_no_links_and_no_outages(world, tmp_path):
    (tmp_path / "down.csv").write_text("site,start,end\n")
    made = world(links="from,to,mbps\n", outages=tmp_path / "down.csv")
    assert not made.network.link_mbps.any()
    assert not made.env.outages.planned.any()


def test_weights_shape_synthetic_demand(world):
    env = make_env(world(persistence=0, users=(30, 30)).config)
    demand = jax.vmap(env.episode_demand)(jax.random.split(jax.random.key(0), 200))
    assert (demand.sum(-1) == 30).all()
    assert demand[..., 0].mean() / 30 == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("sites", "name,lat,lon\na,1,2\na,3,4\n", "line 3: 'a' is listed already, in .*line 2"),
        ("sites", "name,lat,lon\na,144.9,-37.8\n", "line 2: 'lat' is '144.9'.*at most 90"),
        ("sites", "name,lat,lon\na,1,2\nb,,\n", "line 3 has no latitude"),
        ("sites", "name,cpu\na,8\n", "no unit.*--columns cpu_ghz="),
        ("sites", "name,cpu_ghz\na,0\n", "line 2.*above 0"),
        ("sites", "name,cpu_ghz\na,2,5\n", "line 2: its fields do not match"),
        ("sites", "ort,lat\na,1\n", "no column 'site'.*--columns site="),
        pytest.param("sites", "name\n" + "a\n" * 2001, "limit of 2,000 rows", id="many"),
        ("sites", "name,cloud (MBps)\na,1\n", "in bytes"),
        ("sites", '{"name": "a", "cpu_ghz": [4]}\n', "line 1.*not a number"),
        ("services", "name,size\na,3\n", "line 2.*no unit.*--size-unit"),
        ("services", "name;size_mb\na;1,234\n", "line 2: '1,234' can be read in two.*--decimal"),
        ("services", "name;size_mb\na;1,5\nb;2.5\n", "line 3 has '2.5', but .*line 2 has '1,5'"),
        ("services", "name,size_mb\na,big\n", "line 2.*not a number"),
        ("links", "from,to,mbps,latency_ms\nNA,007,5,-2\n", "line 2: 'latency_ms' is '-2'"),
        ("links", "from,to,mbps,latency_ms\nNA,007,5,0.02\n", "line 2: 'latency_ms'.*light"),
        ("links", "from,to,mbps,latency_s\nNA,007,5,20\n", "line 2: 'latency_s'.*at most"),
        ("links", "from,to,mbps,latency\nNA,007,5,20\n", "line 2: 'latency'.*no unit"),
        ("sites", "name,cloud_latency_ms\na,0.04\n", "line 2: 'cloud_latency_ms'.*seconds"),
        ("sites", "name,cloud_latency_ms\na,40\nb,\n", "line 3: 'cloud_latency_ms' has no"),
        ("sites", "name,idle_w,busy_w\na,90,60\n", "line 2: 'busy_w' is below"),
        ("sites", "name,replica_hour_price\na,cheap\n", "line 2: 'replica_hour_price'.*not a"),
        ("services", "name,size_mb,cloud_price\na,1,-1\n", "line 2: 'cloud_price' is '-1'"),
        ("links", "from,to,mbps\nNA,070,5\n", "line 2: the network has no site '070'"),
    ],
)
def test_a_bad_row_is_named_with_its_file_and_line(world, table, text, message):
    with pytest.raises(ValueError, match=f"{table}.csv.*{message}"):
        world(**{table: text})


def test_describe_prints_only_json_that_equals_a_plain_count(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [*requests(), (0, "NA", "six"), (5, "\x1b[2Jthird", "six")]
    (tmp_path / "log.csv").write_text(as_text(rows) + "soon,NA,six\n", "utf-8")
    assert describe.main(["--trace", "log.csv", "--num-cells", "2", "--json"]) == 0
    found, tally = json.loads(capsys.readouterr().out), collections.Counter(r[1:] for r in rows)
    assert found["totals"] == [[tally[c, s] for s in found["services"]] for c in found["cells"]]
    assert (found["requests"], found["dropped"], len(found["gaps"])) == (2401, 2, 1)
    assert len(list(tmp_path.iterdir())) == 1

    assert describe.main(["--trace", "log.csv", "--out", "here"]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("[bold]", "line 2404", "Unix seconds", "[2Jthird"))
    assert "\x1b" not in text
    assert (tmp_path / "here" / "description.png").stat().st_size > 10_000


def test_the_zipf_exponent_is_recovered_whatever_each_cell_prefers():
    rng, odds = np.random.default_rng(0), np.arange(1, 31) ** -0.8
    totals = [rng.permutation(rng.multinomial(10**5, odds / odds.sum())) for _ in range(4)]
    assert fit_zipf(np.array(totals)) == pytest.approx(0.8, abs=0.01)
