"""A song to a lead sheet: the sung melody on a grid of beats, under the band's chords.

    recording --+-- f0 tracker, or VoiceFinder in a mix --> f0 and beats --SungMelodyTranscriber--> notes
                +-- multipitch, if there is a band ---------------------------------------------> chords

See docs/singing.md and docs/songs.md.
"""

import os
from typing import cast

from mtlm.language.melody import MelodyModel
from mtlm.music import Audio
from mtlm.networks import VoiceFinder
from mtlm.observation.singing import F0Model
from mtlm.pipelines.parts import WithMultipitch, check_multipitch, defaults_of
from mtlm.systems import Method, Transcriber
from mtlm.systems.neural import Network
from mtlm.systems.singing import SingingEvidence, SungMelodyTranscriber
from mtlm.systems.singing.song import Song

_MELODY = defaults_of(SungMelodyTranscriber)


class SingingTranscriber(WithMultipitch, SungMelodyTranscriber):
    """The melody of a song on a grid of sixteenth notes, and the chords of its band.

    `transcribe` takes an f0 table or an audio file, a `Contour`, an `Audio`, or samples with `sample_rate=`. Its other
    options are `beats=` (a file, a `Beats` or a tensor of times; tracked if left out), `meter=`, a rough `tempo=`,
    `key=`, and those of `mtlm.music.Corrections`.

    Args:
        language, observation, lag_s, lag_spread_s, concentration, sampling_weight, average, finder, returns: read the
            melody; see `mtlm.systems.singing.SungMelodyTranscriber`.
        chords: give a recording with a band its chords.
        multipitch: finds those chords; by default `MultipitchTranscriber()`.

    Example:
        >>> from mtlm.datasets.singing import SimulatedSinging
        >>> from mtlm.systems import Viterbi
        >>> piece = SimulatedSinging(bars=2).load("song000")
        >>> result = SingingTranscriber().transcribe(piece.source, Viterbi(), beats=piece.options["beats"])
        >>> result.notes.pitch.tolist() == piece.reference.notes.pitch.tolist()
        True
    """

    def __init__(
        self,
        language: MelodyModel | Network = _MELODY.language,
        observation: F0Model | None = _MELODY.observation,
        lag_s: float = _MELODY.lag_s,
        lag_spread_s: float = _MELODY.lag_spread_s,
        concentration: float = _MELODY.concentration,
        sampling_weight: float = _MELODY.sampling_weight,
        average: bool = _MELODY.average,
        *,
        finder: VoiceFinder | str | os.PathLike[str] | None = _MELODY.finder,
        returns: bool = _MELODY.returns,
        chords: bool = True,
        multipitch: Transcriber | None = None,
    ) -> None:
        super().__init__(
            language,
            observation,
            lag_s,
            lag_spread_s,
            concentration,
            sampling_weight,
            average,
            finder=finder,
            returns=returns,
        )
        self.chords = chords
        self.multipitch = check_multipitch(multipitch)

    def _observe(self, signals: list[Song], progress: bool) -> SingingEvidence:
        """The melody's evidence [songs, tatums, pitches], with the chords of each song that has a band."""
        voices = self._find_voices(signals)

        # The chords come first, as they settle the singer's tuning and the key, and are a prior on the pitches.
        mixes = [place for place, voice in enumerate(voices) if self.chords and voice.band is not None]
        bands = self._run_multipitch([cast(Audio, signals[place].source) for place in mixes])
        for place, band in zip(mixes, bands, strict=True):
            voices[place] = voices[place]._replace(chords=band.chords)

        return self._on_grids(signals, voices)

    def _footprint(self, signal: Song, inference: Method) -> float:
        """About the most bytes that one song takes at any time."""
        melody_bytes = super()._footprint(signal, inference)  # which has room for the default multipitch system
        if self.chords and self.multipitch is not None and isinstance(signal.source, Audio):
            return max(melody_bytes, self._multipitch_bytes(signal.source))
        return melody_bytes
