"""Which data and which overrides a preset takes. `test_wheel.py` runs each of them."""

import pytest
from hydra import compose

from mtlm.cli.build import build, build_inference
from mtlm.cli.configs import CONFIG_DIR, composed, config_search, open_key
from mtlm.cli.presets import sets_and_conditions


@pytest.fixture(autouse=True)
def _no_data(tmp_path, monkeypatch):
    monkeypatch.delenv("MTLM_DATA", raising=False)
    monkeypatch.chdir(tmp_path)
    with config_search():
        yield


def chosen(*overrides):
    overrides = list(map(open_key, overrides))
    return sets_and_conditions(compose("config", overrides), overrides)


@pytest.mark.parametrize("name", sorted(file.stem for file in (CONFIG_DIR / "experiment").glob("*.yaml")))
def test_with_no_corpus_a_preset_takes_generated_data_and_says_so(name, capsys):
    sets, _ = chosen(f"experiment={name}")
    assert "generated" in sets and "running on generated data" in capsys.readouterr().err
    corpus = build(composed([f"experiment={name}", *sets["generated"]])["data"], "data")
    assert corpus.generated and corpus.missing() is None


def test_a_corpus_that_is_there_or_that_is_named_is_never_replaced(tmp_path):
    (tmp_path / "data" / "rhythm").mkdir(parents=True)
    (tmp_path / "data" / "hands").mkdir()
    assert list(chosen("experiment=hands_switches")[0]) == [""]
    assert list(chosen("experiment=hands_switches", "only=[generated]")[0]) == ["generated"]
    assert list(chosen("experiment=rhythm_table")[0]) == ["real", "generated"]
    assert list(chosen("experiment=rhythm_table", "only=[simulated]")[0]) == ["simulated"]
    for override in ("data=rwc", "data.root=typo", "data_home=typo"):
        assert list(chosen("experiment=singing_table", override)[0]) == [""]


@pytest.mark.parametrize(
    ("preset", "condition", "size"), [("voice_table", "full", (250, 20)), ("rhythm_table", "semi-supervised", (100, 1))]
)
def test_one_override_gives_the_papers_sweeps_and_chains(preset, condition, size):
    _, quick = chosen(f"experiment={preset}")
    _, published = chosen(f"experiment={preset}", "as_published=true")
    config = composed(published[condition])
    method = build_inference(build(config["model"], "model"), config["inference"])
    assert (method.sweeps, method.chains) == size
    assert published["default"] == quick["default"]
