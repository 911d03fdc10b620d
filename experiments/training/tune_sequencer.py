"""Choose the sequencer's settings by leave-one-out cross-validation over pieces.

    python experiments/training/tune_sequencer.py grid=table      # the best threshold for each row of sequencer_table
    python experiments/training/tune_sequencer.py grid=prior      # the prior's parameters, on mixes and real recordings
    python experiments/training/tune_sequencer.py grid=pursuit    # the waveform fit's evidence

Each candidate transcribes once, at its lowest threshold. The notes' confidences tell which pass a higher one.
"""

import os
from pathlib import Path

import numpy as np

from experiments.timing import settings
from mtlm.datasets.sequencer import Mixes, Recordings
from mtlm.io import as_audio
from mtlm.language.sequencer import PooledPrior
from mtlm.metrics.notes import note_scores
from mtlm.music import Audio
from mtlm.observation.sequencer import FrameMixture
from mtlm.systems.sequencer import PosteriorMode, Pursuit, SequencerTranscriber

VOLUMES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6)
EVIDENCES = (100, 150, 200, 300, 400)
FLAT = {"sparsity": False, "continuation": False, "position": False, "similarity": False}
PLAIN = {"exponent": 0.0, "compression": 1.0}

# Each candidate is the arguments of its prior and of its observation model.
GRIDS = {
    "table": {
        "least squares": (FLAT, PLAIN),
        "paper": ({"attack": None, "rank": None}, PLAIN),
        "no prior": (FLAT, {}),
        "sparsity": (FLAT | {"sparsity": True}, {}),
        "continuation": ({"position": False, "similarity": False}, {}),
        "position": ({"similarity": False}, {}),
        "full prior": ({}, {}),
    },
    "prior": {
        "default": ({}, {}),
        **{f"zeta {zeta}": ({"zeta": zeta}, {}) for zeta in (1e2, 3e4)},
        **{f"spread {spread}": ({"spread": spread}, {}) for spread in (0.0008, 0.003)},
        **{f"eta1 {eta1}": ({"eta1": eta1}, {}) for eta1 in (1e-8, 1e-4)},
        "attack None": ({"attack": None}, {}),
    },
    "pursuit": {"default": ({}, {})},
}


def main() -> None:
    given = settings(grid="table", data_home=os.environ.get("MTLM_DATA", "data"), seconds=10.0, step=1)
    home = Path(given.data_home)
    library = home / "library" / "piano"
    corpora = [Mixes(home / "piano", library, given.seconds)]
    if given.grid == "prior":
        corpora.append(Recordings(home / "piano", library))
    pieces = [corpus.load(name) for corpus in corpora for name in corpus.names()[:: given.step]]
    thresholds = EVIDENCES if given.grid == "pursuit" else VOLUMES
    method = Pursuit(evidence=EVIDENCES[0]) if given.grid == "pursuit" else PosteriorMode(threshold=VOLUMES[0])

    scores = []
    for name, (language, observation) in GRIDS[given.grid].items():
        model = SequencerTranscriber(PooledPrior(**language), FrameMixture(**observation)).to(given.device)
        table = np.array([note_f(model, method, piece, thresholds, given.seconds + 0.7) for piece in pieces])
        best = table.mean(0).argmax()
        print(f"{name}: {table.mean(0)[best]:.3f} at {thresholds[best]}; cross-validated {held_out(table):.3f}")
        scores.append(table)
    print(f"the choice among all of these, cross-validated: {held_out(np.hstack(scores)):.3f}")


def note_f(model, method, piece, thresholds, seconds):
    """The note F of a piece's first `seconds` at each threshold."""
    audio, true = as_audio(piece.source), piece.reference.notes
    audio = Audio(audio.samples[: round(seconds * audio.sample_rate)], audio.sample_rate)
    notes = model.transcribe(audio, method, **piece.options).notes
    true, lag_s = true[true.onset_s < seconds], piece.reference.diagnostics.get("lag_s", 0.0)
    kept = (notes[notes.confidence >= threshold / (threshold + thresholds[0])] for threshold in thresholds)
    return [note_scores(some, true, lag_s=lag_s)["note_f"] for some in kept]


def held_out(table):
    """The mean score [pieces, candidates] when each piece gets the candidate that is best on the others."""
    return table[np.arange(len(table)), (table.sum(0) - table).argmax(1)].mean()


if __name__ == "__main__":
    main()
