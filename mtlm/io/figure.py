"""A transcription as a piano roll: seconds along the x axis, and MIDI numbers up the y axis."""

from typing import TYPE_CHECKING, cast

from mtlm.music import UNPITCHED, Beats, Chord, Contour, Note, Transcription

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
_HALF_HEIGHT = 0.45  # of a note's box, in semitones


def plot_notes(transcription: Transcription, ax: "Axes | None" = None) -> "Figure":
    """Draw the notes over time, coloured by confidence, with the contour, beats and chords that are known.

    Each unpitched sound has a row of its own below the pitches. Without `ax`, a new pyplot figure is made.
    """
    from matplotlib import pyplot

    if ax is None:
        ax = pyplot.figure(figsize=(11, 4), layout="constrained").add_subplot()

    notes = list(transcription.notes)
    pitches = [note.pitch for note in notes if note.pitch != UNPITCHED]
    low = min(pitches, default=60) - 2
    high = max(pitches, default=58) + 2
    sounds = sorted({note.sound or "unpitched" for note in notes if note.pitch == UNPITCHED})
    spacing = max(1, (high - low) // 12)  # the semitones that a row of text takes
    drum_rows = {sound: low - spacing * place for place, sound in enumerate(sounds, 1)}

    _draw_notes(ax, notes, drum_rows, has_confidence=transcription.notes.confidence is not None)
    if transcription.contour is not None:
        _draw_contour(ax, transcription.contour)
    if transcription.beats is not None:
        _draw_beats(ax, transcription.beats)
    _draw_chords(ax, transcription.chords)

    labels = _pitch_labels(low, high) if pitches else {}
    labels |= {row: _drawable(sound) for sound, row in drum_rows.items()}
    ax.set_yticks(list(labels), list(labels.values()), parse_math=False)
    ax.autoscale(axis="x")
    bottom = min([low, *drum_rows.values()]) - 1
    top = high + 1 + (spacing if transcription.chords else 0)
    ax.set(xlabel="time (s)", ylim=(bottom, top))
    ax.set_title(_drawable(transcription.title), parse_math=False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return cast("Figure", ax.figure.figure)


def _drawable(name: str) -> str:
    """`name` with "?" for each byte of a file's name that is not UTF-8, on which matplotlib would fail."""
    return name.encode(errors="replace").decode()


def _pitch_labels(low: int, high: int) -> dict[int, str]:
    """The names of the white keys from `low` to `high`; of C, E and G past two octaves; and of C past four."""
    if high - low > 48:
        marked = [0]
    elif high - low > 24:
        marked = [0, 4, 7]
    else:
        marked = [0, 2, 4, 5, 7, 9, 11]
    return {pitch: f"{_NAMES[pitch % 12]}{pitch // 12 - 1}" for pitch in range(low, high + 1) if pitch % 12 in marked}


def _draw_notes(ax: "Axes", notes: list[Note], drum_rows: dict[str, int], has_confidence: bool) -> None:
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize

    boxes = []
    for note in notes:
        row = drum_rows[note.sound or "unpitched"] if note.pitch == UNPITCHED else note.pitch
        bottom = row - _HALF_HEIGHT
        top = row + _HALF_HEIGHT
        boxes.append([(note.onset_s, bottom), (note.offset_s, bottom), (note.offset_s, top), (note.onset_s, top)])

    roll = PolyCollection(boxes, facecolors="tab:blue", edgecolors="0.15", linewidths=0.4, zorder=2)
    ax.add_collection(roll)
    if has_confidence:
        roll.set(array=[note.confidence for note in notes], cmap="viridis_r", norm=Normalize(0, 1))
        ax.figure.colorbar(roll, ax=ax, label="confidence", pad=0.01)


def _draw_contour(ax: "Axes", contour: Contour) -> None:
    pitch = contour.pitch.detach().cpu().clone()
    gaps_s = contour.time_s.diff().cpu()
    if len(gaps_s):  # Some files list the voiced frames alone, and the line must not bridge their gaps.
        pitch[1:][gaps_s > 3 * gaps_s.median()] = float("nan")
    ax.plot(contour.time_s.tolist(), pitch.tolist(), color="tab:red", linewidth=0.8, zorder=3)


def _draw_beats(ax: "Axes", beats: Beats) -> None:
    places = [0] * len(beats.time_s) if beats.beat_in_bar is None else beats.beat_in_bar.tolist()
    colours = ["0.55" if place == 1 else "0.88" for place in places]
    ax.vlines(beats.time_s.tolist(), 0, 1, colors=colours, linewidth=0.6, transform=ax.get_xaxis_transform(), zorder=1)


def _draw_chords(ax: "Axes", chords: tuple[Chord, ...]) -> None:
    for place, chord in enumerate(chords):
        ax.axvspan(chord.onset_s, chord.offset_s, color="0.5", alpha=0.1 * (place % 2), linewidth=0, zorder=0)
        if chord.label != "N":
            # "C:maj" is C and "A:min7" is Am7, but "C:maj7" is Cmaj7.
            label = chord.label.removesuffix(":maj").replace(":min", "m").replace(":", "")
            # Two rows keep the labels of short chords apart.
            at = (chord.onset_s, 0.985 - 0.04 * (place % 2))
            ax.text(*at, label, transform=ax.get_xaxis_transform(), va="top", size=7, clip_on=True, parse_math=False)
