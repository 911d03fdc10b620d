"""Labelled piano recordings made from scores and sampled notes, for training."""

from mtlm.simulation.piano.instruments import Instrument, from_folder, from_partials, from_sound_font
from mtlm.simulation.piano.playing import perform
from mtlm.simulation.piano.sound import record

__all__ = ["Instrument", "from_folder", "from_partials", "from_sound_font", "perform", "record"]
