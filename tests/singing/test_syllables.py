"""The syllables of a voice in a mix, from a network's curves."""

import torch

from mtlm.features.syllables import syllable_cues, syllable_probability

FRAMES, EVENT = 100, 50


def probability_of(voicing, pitch, spectrogram):
    """Of a syllable at each frame, where the network gives one note a probability of 0.7."""
    onset = 0.02 * torch.rand(FRAMES)
    onset[EVENT - 1 : EVENT + 2] = torch.tensor([0.4, 0.7, 0.4])
    return syllable_probability(syllable_cues(onset, voicing, pitch, spectrogram))


def test_a_consonant_starts_a_syllable_and_a_scoop_does_not():
    sung, level = torch.full((FRAMES,), 0.98), torch.ones(288, FRAMES)
    is_before = torch.arange(FRAMES) < EVENT
    pitch = 50 + 15 * torch.rand(()).expand(FRAMES)
    scoop = probability_of(sung, pitch - 2 * is_before, level)

    in_consonant = is_before & (torch.arange(FRAMES) >= EVENT - 3)
    syllable = probability_of(sung.masked_fill(in_consonant, 0.2), pitch, level - 0.5 * in_consonant)

    assert scoop.nonzero().tolist() == syllable.nonzero().tolist() == [[EVENT]]
    assert scoop[EVENT] < 0.25 and syllable[EVENT] > 0.75


def test_only_the_singers_harmonics_count_as_a_rise():
    sung, pitch = torch.full((FRAMES,), 0.98), torch.full((FRAMES,), 69.0)

    def after_rise_at(midi):
        spectrogram = torch.zeros(288, FRAMES)
        spectrogram[3 * (torch.tensor(midi) - 21) + 1, EVENT:] = 1
        return probability_of(sung, pitch, spectrogram)[EVENT]

    plain = probability_of(sung, pitch, torch.zeros(288, FRAMES))[EVENT]
    assert after_rise_at([69, 81, 88]) > plain == after_rise_at([45, 64, 76])
