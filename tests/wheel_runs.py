"""Every preset and every training at a small size, in this one process. `test_wheel.py` runs it on an unpacked wheel.

It prints nothing of its own. Each run's folder is named after its config, and `statuses.json` has the exit statuses.
"""

import inspect
import json
from pathlib import Path

import yaml
from hydra.utils import get_object

from mtlm.cli import main
from mtlm.cli.configs import CONFIG_DIR

PRESETS = {
    "chord_induction": ["only=[default]"],
    "hands_finetune": ["only=[tuned 0]", "data.count=2", "data.bars=8", "train.steps=1", "train.batch=1"],
    "hands_switches": ["only=[default]"],
    "multipitch_finetune": ["only=[tuned 0]", "data.count=2", "train.steps=1", "train.clips=1", "train.frames=16"],
    "multipitch_switches": [],
    "multipitch_table": [
        "only=[joint,acoustic,pretrained with labels,pretrained without labels]",
        "inference.sweeps=2",
    ],
    "psp_perplexity": ["only=[Markov]"],
    "rhythm_table": ["only=[generated,note bigram]"],
    "sequencer_prior": ["model.language.rank=2", "task.counts=[0,2]"],
    "sequencer_table": ["only=[generated,default]"],
    "singing_beats": ["only=[bars]"],
    "singing_switches": ["only=[all on]"],
    "singing_table": ["only=[Markov]"],
    "voice_table": ["only=[generated,rounding]"],
}
"""The overrides beyond one piece of one bar. `cli/test_configs.py` builds the conditions that are left out."""

SMALL = {
    **{"steps": 1, "folds": 2, "batch": 1, "iterations": 2},
    **{"width": 12, "depth": 1, "clips": 1, "frames": 16, "strikes": 16, "recordings": 1, "takes": 1, "seconds": 2},
}
"""The small value of each key, for the trainings that have it."""
TRAININGS = {
    "chords": ["data.bars=4"],
    "hands_bars": ["data.bars=8"],
    "hands_network": ["data.bars=8"],
    "rhythm_cues": ["data.bars=40"],
    "rhythm_patterns": ["data=melodies_generated"],
    "rhythm_patterns_plain": ["data=melodies_generated"],
    "voice": ["data.bars=4"],
}
"""The overrides of those that need more than two pieces of one bar, or need 4/4."""


def small_training(file):
    keys = inspect.signature(get_object(yaml.safe_load(file.read_text())["train"]["_target_"])).parameters
    small = [f"train.{key}={value}" for key, value in SMALL.items() if key in keys]
    return ["data.count=2", "data.bars=1", *small, *TRAININGS.get(file.stem, [])]


if __name__ == "__main__":
    runs = {}
    for file in sorted(CONFIG_DIR.glob("experiment/*.yaml")):
        runs[f"experiment={file.stem}"] = ["data.count=1", "data.bars=1", *PRESETS.get(file.stem, [])]
    for file in sorted(CONFIG_DIR.glob("train/*.yaml")):
        runs[f"train={file.stem}"] = small_training(file)
    statuses = {name: main(["run", name, *small, f"out={name}"]) for name, small in runs.items()}
    Path("statuses.json").write_text(json.dumps(statuses))
