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

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL)
# The tiny config stands in for the default one, and JAX is running already.
PARTS, TRAINING = "\n".join(BLOCKS[:3]), BLOCKS[3]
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


def test_a_sweep_takes_own_parts_and_keeps_no_result_that_depends_on_them(docs, tmp_path):
    config, own = docs["config"], docs["own"]
    table = tt.sweep(config, seeds=2, out=tmp_path, quiet=True, **own)
    assert table["policy"].tolist() == ["Reinforce", "Reinforce", "popularity"]
    found = delays(docs["run"].results)
    assert table["delay_s"][[0, 2]].tolist() == pytest.approx(
        [found["Reinforce"], found["popularity"]], rel=2e-3
    )
    assert not [*(tmp_path / "points").iterdir()]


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
