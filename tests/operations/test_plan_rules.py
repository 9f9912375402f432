"""Rules from the tables, through `plan` to its report."""

import numpy as np
import pytest

import ttosc_jax as tt
from ttosc_jax.scenarios.world import build_world

SITES = 'site,storage_gb,RAM\nNew York,0.9,4 GiB\n"Paris, TX",0.9,4 GiB\nOslo,0.9,2048 MiB\n'
SERVICES = """service,size_gb,memory_gb,min_replicas,max_replicas,pinned,forbidden,weight
v,0.2,2,,1,,"Paris, TX",50
w,0.2,2,,,,"New York, Oslo",20
x,0.2,1,,,,,10
y,0.2,1,2,,,-,1
z,0.2,1,,,Oslo;New York,,1
"""


def config_of(folder, services=SERVICES, **more):
    (folder / "sites.csv").write_text(SITES)
    (folder / "services.csv").write_text(services)
    tables = {name: str(folder / f"{name}.csv") for name in ("sites", "services")}
    return tt.Config().replace(**tables, slots_per_frame=2, eval_frames=3, bound_steps=20, **more)


def test_the_columns_become_rules(tmp_path):
    world = build_world(config_of(tmp_path))
    rules = world.rules
    np.testing.assert_allclose(world.network.memory_gb, np.array([4, 4, 2]) * 2**30 / 1e9)
    assert rules.min_replicas.tolist() == [0, 0, 0, 2, 0]
    assert rules.max_replicas.tolist() == [1, *[np.inf] * 4]
    assert np.argwhere(rules.pinned).tolist() == [[0, 4], [2, 4]]
    assert np.argwhere(rules.forbidden).tolist() == [[0, 1], [1, 0], [2, 1]]
    plain = build_world(config_of(tmp_path, no_rules=True))
    assert (plain.rules, plain.network.memory_gb) == (None, None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Oslo;New", "Olso;New", "line 6: 'pinned': the network has no site 'Olso'.*Oslo"),
        ("1,2,,", "1,1.5,,", "line 5: 'min_replicas' must be a whole number"),
        ("Oslo;New York,", "Oslo,Oslo", "'z' is pinned to site 'Oslo'; service 'z' is forbidden"),
    ],
)
def test_faults_name_their_place(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        tt.make_plan(config_of(tmp_path, SERVICES.replace(old, new)), quiet=True)


def test_a_plan_keeps_the_rules_and_says_what_each_costs(tmp_path):
    (today := tmp_path / "today.csv").write_text("site,service\nOslo,z\nOslo,y\nNew York,x\n")
    config, out = config_of(tmp_path), tmp_path / "out"
    plan = tt.make_plan(config, out, today=today, max_changes=3, policy="planner", quiet=True)
    held = plan["deployment"]
    assert len(plan["changes"]) == 3
    assert {"z"} <= {*held["Oslo"]} & {*held["New York"]}
    assert sum("y" in own for own in held.values()) == 2
    with_all_s, without_s = plan["rules"]["with_all_s"], plan["rules"]["without_s"]
    assert len(without_s) == 6
    assert max(without_s.values()) <= with_all_s
    assert without_s["max_changes"] < 0.95 * with_all_s
    assert "What the rules cost" in (out / "report.html").read_text()
    found = plan["back_test"]
    assert found["lower_bound_s"] <= found["policies"]["planner"]["delay_s"]

    with pytest.raises(ValueError, match="'your policy' breaks a rule: service 'z' is pinned"):
        tt.make_plan(config, policy=lambda frame: frame[0] < 0, quiet=True, compare=False)
    with pytest.raises(ValueError, match="cannot keep these rules"):
        tt.make_plan(config, policy="lru", quiet=True)
