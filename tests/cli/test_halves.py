"""`language=` and `observation=`."""

import pytest
import yaml

from mtlm import InputError
from mtlm.cli import main
from mtlm.cli.build import build
from mtlm.cli.configs import CONFIG_DIR, HALVES, composed, config_search
from mtlm.cli.halves import model_with_halves
from mtlm.io.models import TABLES


def model_config(*overrides):
    with config_search():
        return model_with_halves(composed(overrides), overrides)


def test_two_halves_give_the_figures_of_the_model_that_they_make_up(tmp_path):
    keys = ["model.cues=null", "model.adapt=false", "model.language_weight=1.0"]
    halves = ["language=rhythm_markov,rhythm_metrical", "observation=rhythm_gaussian"]
    assert main(["run", "-m", *halves, *keys, f"out={tmp_path}/halves"]) == 0
    assert main(["run", "model=rhythm_metrical", f"out={tmp_path}/whole"]) == 0
    for name in ("summary.csv", "pieces/take.mid.csv"):
        assert (tmp_path / "halves/1" / name).read_text() == (tmp_path / "whole" / name).read_text()
    assert yaml.safe_load((tmp_path / "halves/0/config.yaml").read_text())["model"]["language"] == "rhythm_markov"


def test_a_half_replaces_the_models_and_takes_the_users_keys():
    config = model_config(
        "model=singing_psp30", "observation=singing", "observation.skew=2", "model.observation.scale=1"
    )
    assert config["observation"] == {"_target_": "mtlm.observation.singing.F0Model", "skew": 2, "scale": 1}


@pytest.mark.parametrize(
    ("model", "half", "argument"),
    [
        ("multipitch", "language=chords", "chords"),
        ("multipitch", "language=note_chain", "language"),
        ("multipitch_paper", "language=chord_hmm_supervised", "language"),
        ("rhythm_hands", "language=hands_language", "language"),
        ("sequencer", "observation=sequencer_paper", "observation"),
        ("voice", "observation=voice", "performance"),
    ],
)
def test_a_half_finds_its_place_by_its_class(model, half, argument):
    config = model_config(f"model={model}", half)
    assert set(config) == {"_target_", argument}
    assert getattr(build(config, "model"), argument) is not None


def test_every_table_of_a_half_is_shipped():
    configs = [yaml.safe_load(file.read_text()) for group in HALVES for file in (CONFIG_DIR / group).glob("*.yaml")]
    assert {config["table"] for config in configs if "table" in config} <= {file.stem for file in TABLES.iterdir()}


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("language=singing", "does not fit RhythmTranscriber; choose language from rhythm_context, rhythm_gru"),
        ("observation=voice", "choose observation from rhythm_expressive, rhythm_gaussian"),
        ("language=rhythm_markov model.language=rhythm_metrical", "set only one of them"),
        ("language=rhythm_markov language.order=2", "no key but language.table"),
        ("observation.drift=1", "need observation=NAME"),
        ("observation=rhythm_gaussian observation.dirft=1", "there is no key observation.dirft"),
        ("model.timing=GaussianTiming", "model.timing must be a Timing, not 'GaussianTiming'"),
        ("model.timing._target_=mtlm.observation.singing.F0Model", "must be a Timing, not a F0Model"),
        ("model.language._target_=mtlm.language.hands.BarModel", "must be a RhythmModel, not a BarModel"),
    ],
)
def test_a_pair_that_does_not_fit_is_refused(overrides, message):
    with pytest.raises(InputError) as refusal:
        build(model_config(*overrides.split()), "model")
    assert message in str(refusal.value)


def test_a_run_refuses_a_method_that_the_new_half_lacks_before_any_work(tmp_path, capsys):
    assert main(["run", "model=rhythm_patterns", "language=rhythm_markov", "inference=gibbs", f"out={tmp_path}"]) == 2
    assert "choose from viterbi" in capsys.readouterr().err
    assert not (tmp_path / "run.json").exists()
