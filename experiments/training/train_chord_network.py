"""Rebuild the shipped chord network.

python experiments/training/train_chord_network.py pop909=POP909-Dataset/POP909 data=$MTLM_DATA [steps=N] [out=FILE]

It learns from the arrangements of the songs in `melodies/train.csv.gz`, less those in `chords/`, and from generated
accompaniments.
"""

from dataclasses import replace
from pathlib import Path

from experiments.timing import settings
from mtlm.datasets.pop909 import read_melodies
from mtlm.datasets.pop909_songs import Pop909
from mtlm.io import save_model
from mtlm.networks import ChordNetwork
from mtlm.seeding import seeded
from mtlm.training.chords import chord_objective
from mtlm.training.loop import Schedule

CREDIT = "Arrangements and chord labels of POP909 (Wang et al., ISMIR 2020; MIT licence), and generated accompaniments"
SHIPPED = Path(__file__).parents[2] / "mtlm" / "tables" / "chord_network.safetensors"

options = settings(pop909=Path(), data=Path(), steps=2500, out=SHIPPED, checkpoint="")
scored = {file.stem.removeprefix("pop909_") for file in (options.data / "chords").glob("*.mid")}
songs = [song for song in read_melodies(options.data / "melodies" / "train.csv.gz") if song not in scored]

# POP909's labels are machine estimates, which call many a triad with an added ninth sus2. Those spans give no loss.
pieces = []
for song in songs:
    piece = Pop909(options.pop909).load(song).reference
    pieces.append(replace(piece, chords=tuple(span for span in piece.chords if "sus2" not in span.label)))

with seeded(0):
    network = ChordNetwork().to(options.device)
schedule = Schedule(options.steps, checkpoint=Path(options.checkpoint) if options.checkpoint else None, progress=True)
chord_objective(network, pieces).fit(network, schedule)
save_model(network, options.out, credit=CREDIT)
