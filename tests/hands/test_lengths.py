"""The written length of a note, given its onset."""

import numpy as np

from mtlm.music.pulse import VALUES, Pulse
from mtlm.networks.hands.network import PASSED, SHARES
from mtlm.systems.hands.parts import NotePredictions, StaffNotes, end_together, level_last_chord, written_lengths


def lengths_of(ticks, pitch, likely, sound_ends=None, trilled=0):
    """The lengths in 4/4, if the network finds each of the `likely` ones equally so for the first note."""
    ticks = np.array(ticks)
    count = len(ticks)
    length = np.tile(np.where(np.isin(VALUES, likely), 0.0, -8), (count, 1))
    predictions = NotePredictions(*(np.zeros((count, size)) for size in (1, 3, 4, 2 * PASSED, len(SHARES) + 1)), length)
    sound_ends = ticks + 480 if sound_ends is None else np.array(sound_ends)
    notes = StaffNotes(ticks, np.array(pitch), np.ones(count), sound_ends, np.r_[trilled, np.zeros(count - 1)])
    return written_lengths(notes, predictions, Pulse(4, False))


def test_in_doubt_a_note_lasts_until_its_voice_goes_on():
    assert lengths_of([0, 120, 240], [72, 60, 74], likely=(120, 240))[0] == 240
    assert lengths_of([0, 120, 240], [72, 74, 60], likely=(120, 240))[0] == 120


def test_in_doubt_a_note_does_not_outlast_its_sound():
    assert lengths_of([0, 120, 240], [72, 60, 74], likely=(60, 240))[0] == 240
    assert lengths_of([0, 120, 240], [72, 60, 74], likely=(60, 240), sound_ends=[50, 240, 360])[0] == 60


def test_a_note_lasts_through_its_trill():
    assert lengths_of([0, 480], [72, 60], likely=(30,))[0] == 30
    assert lengths_of([0, 480], [72, 60], likely=(30,), trilled=440)[0] > 300


def test_notes_that_stop_with_the_last_chord_end_with_it():
    ticks = np.array([0, 0, 240, 480, 480])
    lengths = end_together(np.array([840, 480, 360, 480, 360]), ticks, end_s=np.array([5.0, 5.0, 3.0, 5.1, 5.0]))
    assert (ticks + lengths).tolist() == [960, 480, 600, 960, 960]


def test_the_hands_end_the_last_chord_together_unless_one_lets_go_far_sooner():
    ticks, lengths = np.array([0, 120, 120, 120]), np.array([120, 360, 240, 120])
    assert level_last_chord(lengths, ticks, np.array([120, 500, 400, 200])).tolist() == [120, 360, 360, 120]
