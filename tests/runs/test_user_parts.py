"""A user's own Q-network, demand, learner and callbacks. The parts are those of the docs."""

import re
import signal
import struct
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT, TINY, delays, run
from tensorboardX.proto.event_pb2 import Event

import ttosc_jax as tt
from ttosc_jax.runs import checkpoints
from ttosc_jax.runs.assembly import config_for
from ttosc_jax.studies.sweeps import points
from ttosc_jax.support.user_objects import UserParts

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
# The tiny config stands in for the default one, and JAX is running already.
PARTS, TRAINING = "\n".join(BLOCKS[:-1]), BLOCKS[-1]
PARTS = PARTS.replace("tt.Config()", f"tt.load_config({str(TINY)!r}).replace(compare=False)")
PARTS = PARTS.replace("tt.configure_jax()", "")


@pytest.fixture(scope="module")
def docs(tmp_path_factory):
    """The names that the page defines."""
    names, folder = {}, tmp_path_factory.mktemp("docs") / "own"
    exec(PARTS, names)
    names["config"] = names["config"].replace(compare=True, baselines=[])
    exec(TRAINING.replace('"runs/own"', repr(str(folder))), names)
    return names


def test_each_part_is_short_and_the_run_is_compared_under_the_learners_name(docs):
    assert max(block.count("\n") for block in BLOCKS) < 40
    found = delays(docs["run"].results)
    assert {"Reinforce", "planner", "popularity"} <= set(found)
    again = tt.evaluate_policies(docs["run"].path, **docs["own"], quiet=True)
    assert delays(again) == found
    assert docs["policy"].deploy(np.ones((3, 2, 7))).shape == (2, 7)


@pytest.mark.slow
def test_a_run_with_all_three_that_is_killed_resumes_to_the_unbroken_one(docs, tmp_path):
    killed = f"""{PARTS}
import os, signal
def kill(episode, metrics):
    if episode == 3:
        os.kill(os.getpid(), signal.SIGKILL)
own = dict(q_network=MeanAndLast(), demand=flash_crowd, learner=Reinforce())
tt.run_training(config, "run", callbacks=[kill], **own)
"""
    done = subprocess.run([sys.executable, "-c", killed], cwd=tmp_path, capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr
    seen, whole = {}, docs["run"]
    callbacks = [seen.__setitem__, tt.tensorboard(tmp_path / "logs")]
    resumed = tt.resume_training(tmp_path / "run", callbacks=callbacks, quiet=True, **docs["own"])
    ours, theirs = (checkpoints.load(x.path, pytest.fail) for x in (resumed, whole))
    assert theirs["learning.adam.count"] == 30
    for name in theirs.keys() - {"metrics.seconds"}:
        np.testing.assert_array_equal(ours[name], theirs[name], name)
    assert delays(resumed.results)["Reinforce"] == delays(whole.results)["Reinforce"]
    curve = dict(enumerate(theirs["metrics.delay_s"][2:], 3))
    assert {episode: row["delay_s"] for episode, row in seen.items()} == curve
    assert logged(tmp_path / "logs", "delay_s") == pytest.approx(curve)


def logged(folder, tag):
    """A record is its length, a checksum, an event and a checksum."""
    (content,), found = (path.read_bytes() for path in folder.iterdir()), {}
    while content:
        end = 12 + struct.unpack("<Q", content[:8])[0]
        event, content = Event.FromString(content[12:end]), content[end + 4 :]
        found.update((event.step, x.simple_value) for x in event.summary.value if x.tag == tag)
    return found


def test_a_run_asks_for_each_part_again_and_refuses_another(docs, capsys):
    path, own = docs["run"].path, docs["own"]

    def flash_crowd(key, frames):
        return 2 * own["demand"](key, frames)

    for changes, message in [
        ({"q_network": None}, "the q_network MeanAndLast. A run stores no code"),
        ({"demand": None, "learner": None}, "the demand flash_crowd and the learner Reinforce"),
        ({"q_network": nn.Dense(7)}, "MeanAndLast, not Dense"),
        ({"q_network": docs["MeanAndLast"](5)}, "units = 32.0, but this one has 5.0"),
        ({"demand": flash_crowd}, "draws other tasks"),
    ]:
        with pytest.raises(ValueError, match=message):
            tt.resume_training(path, **own | changes)
    with pytest.raises(ValueError, match="pass q_network=, learner= again"):
        tt.load_policy(path)
    with pytest.raises(AssertionError, match="A run stores no code"):
        run("evaluate", path)


class Counting(tt.Learner):
    """It keeps each environment's tasks, and scores services by all cells' demand."""

    needs_gains = True

    def init(self, agents, key):
        return {"frames": jnp.zeros(())}

    def scores(self, agents, weights, observation):
        return observation.sum((1, 2))[:, None].repeat(observation.shape[2], 1)

    def memory(self, job, played):
        return {"tasks": np.zeros((1, len(played.reward)), np.float32)}

    def learn(self, job, state, played):
        tasks = state.memory["tasks"] + played.next_observation.sum((1, 2, 3))[None]
        weights = {"frames": state.weights["frames"] + 1}
        return state.replace(weights=weights, memory={"tasks": tasks}), played.gains.max()


def steady(key, frames):
    return jnp.full((frames, 3, 2, 7), 0.5)


def test_a_learner_keeps_its_own_memory_and_a_failing_callback_loses_nothing(tiny, tmp_path):
    def fail(episode, metrics):
        assert episode < 3

    own = {"learner": Counting(), "demand": steady}
    with pytest.raises(AssertionError):
        tt.run_training(tiny.replace(compare=False), tmp_path, callbacks=[fail], quiet=True, **own)
    saved = checkpoints.load(tmp_path, pytest.fail)
    assert saved["learning.params.frames"] == 3 * 5
    assert saved["replay.tasks"].tolist() == [[3 * 5 * 21] * 8]
    policy = tt.load_policy(tmp_path, learner=Counting())
    frame = np.zeros((3, 2, 7))
    frame[:, 0, 4] = 1
    assert policy.deploy(frame).nonzero()[1].tolist() == [4, 4]
    assert policy.sees == "all cells' last frame"


def test_a_sweep_takes_own_parts_and_keeps_their_results(docs, tmp_path):
    config, own = docs["config"], docs["own"]
    table = tt.sweep(config, seeds=2, out=tmp_path, quiet=True, **own)
    assert table["policy"].tolist() == ["Reinforce", "Reinforce", "popularity"]
    found = delays(docs["run"].results)
    assert table["delay_s"][[0, 2]].tolist() == pytest.approx(
        [found["Reinforce"], found["popularity"]], rel=2e-3
    )
    assert len([*(tmp_path / "points").iterdir()]) == 3


class Offset(tt.Learner):
    """Never learns, and deploys all that fits or nothing."""

    offset = 1.0

    def scores(self, agents, weights, observation):
        return self.offset + 0 * observation[:, 0]

    def learn(self, job, state, played):
        return state, 0.0


def test_a_learners_own_field_is_swept_and_its_points_are_kept(tiny, tmp_path, monkeypatch):
    trained, train = [], points._train
    monkeypatch.setattr(points, "_train", lambda batch: trained.append(batch) or train(batch))
    given = {
        "seeds": 1,
        "learner": Offset(),
        "baselines": ["cloud"],
        "out": tmp_path,
        "quiet": True,
    }
    tt.sweep(tiny, {"offset": [1.0]}, **given)
    delay_s = tt.sweep(tiny, {"offset": [1.0, -1.0]}, **given).set_index(["offset", "policy"])[
        "delay_s"
    ]
    assert [batch.points[0].world.user.learner.value.offset for batch in trained] == [1, -1]
    assert delay_s[-1, "Offset"] == pytest.approx(delay_s[-1, "cloud"])
    assert delay_s[1, "Offset"] < 0.9 * delay_s[1, "cloud"]
    with pytest.raises(ValueError, match="Did you mean 'offset'"):
        tt.sweep(tiny, {"ofset": [1.0]}, **given)

    # An edit to its code makes a kept point stale.
    monkeypatch.setattr(Offset, "scores", lambda self, a, w, observation: -1 - observation[:, 0])
    edited = tt.sweep(tiny, {"offset": [1.0]}, **given | {"learner": Offset()})
    assert edited["delay_s"][0] == pytest.approx(delay_s[1, "cloud"])


class Silent(tt.Learner):
    def learn(self, job, state, played):
        return state


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"q_network": nn.Dense(7)}, r"must map \[3, 7\] to a value for each service"),
        ({"q_network": nn.Dense}, r"Give an instance: Dense\(\)"),
        ({"q_network": nn.BatchNorm(False)}, "params and nothing else|need no random"),
        ({"demand": lambda key, frames: np.ones((frames, 3, 7, 2))}, r"needs \[5, 3, 2, 7\]"),
        ({"demand": lambda key, frames: -steady(key, frames)}, r"\[0, 0, 0, 0\] is -0.5"),
        ({"demand": lambda key, frames: np.asarray(key)}, "works under jit and vmap"),
        ({"learner": Silent}, r"Give an instance: Silent\(\)"),
        ({"learner": tt.Learner()}, "needs a method learn"),
        ({"learner": Silent()}, "Silent.learn must return the state and a loss"),
        ({"callbacks": print}, "callbacks must list functions"),
    ],
)
def test_a_faulty_part_is_refused_before_anything_is_written(own, message, tiny, tmp_path):
    with pytest.raises(ValueError, match=message):
        tt.run_training(tiny, tmp_path / "run", **own)
    assert not [*tmp_path.iterdir()]


def test_an_environment_plays_the_functions_episode(tiny, docs):
    key, function = jax.random.key(3), docs["flash_crowd"]
    episode = tt.make_env(tiny, demand=function).episode_demand(key)
    np.testing.assert_array_equal(episode, function(key, 5))


def test_a_learner_with_a_replay_and_a_target_is_short_learns_and_reports_its_metrics(
    docs, tmp_path
):
    links, seen = np.full((2, 2), 1e4), {}
    network = tt.Network(
        [1] * 7, 40 * (np.arange(7) == 3), [1] * 7, [1, 1], [500] * 2, links, [5, 5], 10
    )
    config = docs["config"].replace(compare=False, zipf_exponent=0, learning_rate=0.02)
    config = config.replace(episodes=40, anneal_episodes=35, checkpoint_every=40)
    own = {"learner": docs["DQN"](), "callbacks": [seen.__setitem__], "quiet": True}
    tt.run_training(config.replace(episodes=39), tmp_path, network=network, **own)
    longer = tt.resume_training(tmp_path, episodes=40, **own)
    policy = tt.load_policy(tmp_path, learner=own["learner"])
    assert policy.deploy(np.full((3, 2, 7), 4))[:, 3].any()
    expected = [row["mean_q"] for row in seen.values()]
    np.testing.assert_allclose(longer.metrics["mean_q"], expected, rtol=1e-5)
    assert expected[-1] > expected[0] + 0.1
    assert policy.sees == "own cell's last frame"


class BySize(nn.Module):
    @nn.compact
    def __call__(self, frame, network, cell):
        return self.param("gain", nn.initializers.ones, ()) * (network.task_mbit - cell)


class OwnCell(tt.learners.TTOSC):
    def scores(self, agents, weights, observation):
        return agents(weights, observation) * (agents.network.cpu_ghz[:, None] > 0)


def test_scores_and_a_q_network_see_the_network_and_are_labelled_by_what_they_read(tiny):
    mbit, links = [0.5, 0, 0, 0, 0, 0, 0.25], np.ones((2, 2))
    network = tt.Network([1] * 7, mbit, [1] * 7, [1, 1], [5, 5], links, [5, 5], 10)
    own = {"q_network": BySize(), "learner": OwnCell()}
    policy = tt.make_policy(tiny, network, weights={"params": {"gain": np.ones(2)}}, **own)
    assert np.argwhere(policy.deploy(np.ones((3, 2, 7)))).tolist() == [[0, 0]]
    assert policy.sees == "own cell's last frame"


def test_weights_play_in_the_network_that_a_subclass_trained(tiny):
    class Mine(tt.learners.TTOSCPrinted):
        pass

    train, network = tt.make_train(tiny, learner=Mine()), tt.make_env(tiny).network
    shapes = jax.eval_shape(train, jax.random.key(0)).weights
    weights = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    module = tt.make_policy(tiny, network, weights=weights, learner=Mine())._agents.module
    assert (module.layers, module.log_inputs) == (2, False)


def test_a_subclass_has_its_parents_defaults():
    class Mine(tt.learners.IPPO):
        pass

    def temperature(learner):
        return config_for(tt.Config(), UserParts.of(learner=learner)).learner.temperature

    assert [*map(temperature, (OwnCell(), Mine(), Counting()))] == [0.025, 0.25, 0.05]


class Overflowing(tt.Learner):
    """Its loss stays finite."""

    def learn(self, job, state, played):
        factor = jnp.where(played.number < 12, 1, jnp.inf)
        return state.replace(weights=jax.tree.map(lambda x: factor * x, state.weights)), 0.0


def test_weights_that_are_not_finite_stop_the_run_and_get_no_results(tiny, tmp_path):
    own = {"learner": Overflowing(), "quiet": True}
    with pytest.raises(ValueError, match="diverged in episode 3"):
        tt.run_training(tiny, tmp_path, **own)
    saved = checkpoints.load(tmp_path, pytest.fail)
    assert saved["episode"] == 2
    assert not (tmp_path / "results.json").exists()
    saved["learning.params.params.output_bias"] = (
        saved["learning.params.params.output_bias"] * np.nan
    )
    checkpoints.save(tmp_path, 3, saved)
    for opened in (tt.evaluate_policies, tt.resume_training):
        with pytest.raises(ValueError, match="diverged"):
            opened(tmp_path, **own)


def rarely_faulty(key, frames):
    """Right for the key with which it is tried out first."""
    is_first = (jax.random.key_data(key) == 0).all()
    fault = jax.random.choice(key, jnp.array([-1, jnp.nan, jnp.inf]))
    return steady(key, frames).at[2, 1, 0, 3].set(jnp.where(is_first, 1, fault))


def test_demand_that_is_no_count_in_training_is_blamed(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("ttosc_jax.runs.episodes._preparations", lambda *_: [])
    with pytest.raises(ValueError, match="episode 1 of training, the demand rarely_faulty gave"):
        tt.run_training(tiny, tmp_path, demand=rarely_faulty, quiet=True)


@pytest.mark.parametrize(
    ("own", "ignored", "read"),
    [
        ({"q_network": BySize()}, {"hidden_units": [4, 8]}, {"learning_rate": [0.1, 0.2]}),
        ({"learner": Overflowing()}, {"learning_rate": [0.1, 0.2]}, {}),
        ({"demand": steady}, {"zipf_exponent": [1, 2]}, {}),
    ],
)
def test_a_sweep_over_a_setting_that_the_part_ignores_is_refused(own, ignored, read, tiny):
    with pytest.raises(ValueError, match=f"{next(iter(ignored))} changes nothing"):
        tt.sweep(tiny, read | ignored, **own)


@pytest.mark.parametrize("name", ["delay_s", "a,b", "=1", "format"])
def test_a_metric_cannot_take_a_columns_name_or_break_the_file(name, tiny, tmp_path):
    class Naming(tt.Learner):
        def learn(self, job, state, played):
            return state, {name: 1.0}

    with pytest.raises(ValueError, match="cannot name a metric"):
        tt.run_training(tiny, tmp_path / "run", learner=Naming())
