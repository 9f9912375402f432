import copy
import dataclasses

import pytest
from conftest import ROOT

from ttosc_jax import Config, load_config
from ttosc_jax.config.algorithms import OWN_DEFAULTS
from ttosc_jax.config.file import config_toml
from ttosc_jax.config.registry import ALGORITHMS


def differences(config):
    return {name: x for name, x in config.settings().items() if x != Config().settings()[name]}


@pytest.mark.parametrize(
    "change", [{"num_envs": 248}, {"group_size": 1}, {"pull_mbps": (100,)}, {"temperature": 0}]
)
def test_only_the_algorithm_changes_another_setting(change):
    assert differences(Config().replace(**change)) == change


@pytest.mark.parametrize("name", ALGORITHMS)
def test_an_algorithm_brings_its_defaults_as_plain_values(name):
    config = Config(algorithm=name)
    assert config == Config().replace(algorithm=name) == dataclasses.replace(config, seed=0)
    assert OWN_DEFAULTS[name].items() <= config.settings().items()
    assert config.replace(algorithm="ttosc") == Config()
    plain = {bool, int, float, str, tuple, type(None)}
    assert {type(value) for value in config.settings().values()} <= plain


def test_a_value_that_was_given_stays_even_if_it_is_the_default():
    given = copy.deepcopy(Config().replace(episodes=24, batch_size=32))
    for config in (given, dataclasses.replace(given, seed=1)):
        config = config.replace(algorithm="marginal")
        assert (config.episodes, config.learner.batch_size) == (24, 32)
    assert given.replace(algorithm="marginal").learner.replay_size == 8000
    assert Config(algorithm="marginal", episodes=24).episodes == 24


def test_a_stored_config_keeps_every_value(tmp_path):
    (tmp_path / "config.toml").write_text(config_toml(Config()))
    stored = load_config(tmp_path / "config.toml").replace(algorithm="ippo")
    assert differences(stored) == {"algorithm": "ippo"}


def test_the_printed_algorithm_has_the_papers_config():
    paper = load_config(ROOT / "configs" / "paper.toml")
    changes = {"algorithm": "ttosc_printed", "checkpoint_every": 20}
    assert paper.replace(**changes) == Config(algorithm="ttosc_printed")
