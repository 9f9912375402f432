import re

import pytest
from conftest import ROOT

from ttosc_jax import Config, bench, describe, evaluate, load_config, plan, reproduce, train
from ttosc_jax.cli.flags import Parser
from ttosc_jax.config.file import config_toml


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("command", "flags", "message"),
    [
        (train, "--num-envs 0", "num_envs must be at least 1"),
        (train, "--episodes -3", "episodes must be at least 1"),
        (train, "--episodes many", "--episodes"),
        (train, "--learning-rate nan", "finite"),
        (train, "--num-env 3", "Did you mean '--num-envs'?"),
        (train, "--algorithm margnal", "Did you mean 'marginal'?"),
        (train, "--num-envs 1000000000", "GB are available. Lower --num-envs"),
        (train, "--config none.toml", "Cannot read the config none.toml"),
        (train, "--trace none.csv", "Cannot read none.csv"),
        (train, "--resume none", "none is not a run"),
        (train, "--num-processes 2", "Give all of --coordinator"),
        (evaluate, "none", "none is not a run"),
        (evaluate, "--baselines gibs", "Did you mean 'gibbs'?"),
        (reproduce, "7a", "Unknown figure '7a'"),
        (reproduce, "--budget smok", "Did you mean 'smoke'?"),
        (reproduce, "--algorithm ddpg", "--algorithm does not apply"),
        (reproduce, "--seeds 0", "at least 1"),
        (bench, "shedule", "Did you mean 'scheduler'?"),
        (bench, "--repeats 0", "at least 1"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(command, flags, message, capsys, tmp_path):
    assert command.main(flags.split()) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("seed =", "not valid TOML.*"),
        ("[learner]\nlerning_rate = 1", "Did you mean 'learning_rate'"),
        ("[lerner]\ndiscount = 1", "Did you mean 'learner'"),
        ("[scenario]\ndiscount = 1", r"belongs in \[learner\]"),
        ("[scenario]\nusers = [9, 3]", "lowest and a highest"),
        ("seed = 1.5", "whole number"),
    ],
)
def test_bad_configs_are_explained(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=f"bad.toml.*{message}"):
        load_config(tmp_path / "bad.toml")


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/*.toml")), ids=lambda path: path.name)
def test_shipped_configs_load_and_survive_being_stored(path, tmp_path):
    config = load_config(path)
    (tmp_path / "copy.toml").write_text(config_toml(config))
    assert load_config(tmp_path / "copy.toml") == config != Config()


def test_help_explains_every_setting(capsys):
    with pytest.raises(SystemExit):
        train.main(["--help-all"])
    text = " ".join(capsys.readouterr().out.split())
    for name in Config().settings():
        assert f"--{name.replace('_', '-')}" in text
    assert "Episodes played in parallel. [256 for ttosc]" in text
    assert "Units in a GRU layer. [128]" in text


@pytest.mark.parametrize("command", [train, evaluate, describe, plan, reproduce, bench])
def test_help_shows_the_common_flags_and_help_all_the_rest(command, capsys):
    def shown(flag):
        with pytest.raises(SystemExit, match="0"):
            command.main([flag])
        return set(re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE))

    few, every = shown("--help"), shown("--help-all")
    assert {"--help-all", "--out"} <= few <= every
    assert len(few) <= 25
    assert command is bench or len(every) > 25


def test_every_switch_sets_its_setting_and_its_opposite_clears_it():
    parser = Parser("train", "")
    parser.add_settings()
    switches = [name for name, x in Config().settings().items() if isinstance(x, bool)]
    assert "no_rules" in switches
    for name in switches:
        for prefix, value in (("--", True), ("--no-", False)):
            assert vars(parser.parse([prefix + name.replace("_", "-")])) == {name: value}
