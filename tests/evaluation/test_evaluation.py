import json
import re

import numpy as np
import pytest
from conftest import ROOT, delays, run
from reference import frame_delay
from scipy import stats

from ttosc_jax import evaluate_policies, results_table, run_training
from ttosc_jax.scenarios.world import build_world


def test_a_users_policy_sees_the_past_and_is_scored_on_the_next_frame(tiny):
    world, shown = build_world(tiny), []

    def top_service(frame):
        shown.append(frame)
        return np.eye(7, dtype=bool)[frame.sum(0).argmax(1)]

    results = evaluate_policies(tiny, {"top": top_service}, quiet=True, baselines=["gibbs"])
    demand = world.episodes().demand
    np.testing.assert_array_equal(shown, demand[:, :-1].swapaxes(0, 1).reshape(-1, 3, 2, 7))
    each = [
        np.mean([frame_delay(world.network, top_service(e[t]), e[t + 1]) for t in range(4)])
        for e in demand
    ]
    row, rows = results["policies"]["top"], results["policies"]
    assert set(rows) == {"top", "gibbs", "popularity", "static", "planner", "pretrained"}
    assert row["delay_s"] == pytest.approx(np.mean(each), rel=1e-3)
    paired = stats.ttest_rel(row["episode_delay_s"], rows["popularity"]["episode_delay_s"])
    low, high = paired.confidence_interval()
    assert row["minus_popularity_s"] == pytest.approx((low + high) / 2)
    assert row["minus_popularity_ci95_s"] == pytest.approx((high - low) / 2)


def test_an_infeasible_deployment_is_refused_with_the_servers_name(tiny):
    def too_much(frame):
        return np.array([[False] * 7, [True] * 7])

    with pytest.raises(ValueError, match=r"'all' puts .* GB on server '1', which holds 0\.9 GB"):
        evaluate_policies(tiny, {"all": too_much}, quiet=True)
    with pytest.raises(ValueError, match="deployment of 'flat' must have shape"):
        evaluate_policies(tiny, {"flat": lambda frame: np.ones(7)}, quiet=True)


def test_the_clairvoyant_is_best_and_is_marked(tiny):
    results = evaluate_policies(tiny, quiet=True)
    assert next(iter(results["policies"])) == "clairvoyant"
    assert re.search(r"clairvoyant +\| THE COMING FRAME", results_table(results))


def test_the_evaluate_command_repeats_a_runs_results(tiny, tmp_path):
    trained = run_training(tiny.replace(algorithm="marginal"), tmp_path / "run", quiet=True)
    output = run("evaluate", trained.path, "--json", "--out", tmp_path / "again")
    assert delays(json.loads(output.splitlines()[-1])) == delays(trained.results)
    assert (tmp_path / "again" / "comparison.png").exists()


@pytest.mark.parametrize(
    "page",
    [
        *(
            f"docs/{name}.md"
            for name in ("model", "costs", "policies", "library", "adapters", "sweeps", "rules")
        ),
    ],
)
def test_the_python_in_the_docs_runs(page, run_as_in_the_docs):
    assert run_as_in_the_docs(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S))
