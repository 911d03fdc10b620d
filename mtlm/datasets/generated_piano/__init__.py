"""A released import path. Its names are now in `mtlm.simulation.piano`."""

from mtlm.moved import re_exports

__all__ = ["Instrument", "from_folder", "from_partials", "from_sound_font", "perform", "record"]

__getattr__ = re_exports(__name__)
