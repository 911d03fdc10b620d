"""Labelled piano recordings made from scores and sampled notes, for training."""

from mtlm.datasets.generated_piano.instruments import Instrument, from_folder, from_partials, from_sound_font
from mtlm.datasets.generated_piano.playing import perform
from mtlm.datasets.generated_piano.sound import record

__all__ = ["Instrument", "from_folder", "from_partials", "from_sound_font", "perform", "record"]
