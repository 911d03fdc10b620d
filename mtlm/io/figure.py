"""A transcription as a piano roll."""

from typing import TYPE_CHECKING, cast

from mtlm.music import UNPITCHED, Beats, Chord, Transcription

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NAMES = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")


def plot_notes(transcription: Transcription, ax: "Axes | None" = None) -> "Figure":
    """Draw the notes over time, coloured by confidence, with the contour, beats and chords that are known.

    Each unpitched sound has a row of its own below the pitches. Without `ax`, a new pyplot figure is made.
    """
    from matplotlib import pyplot
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import Normalize

    if ax is None:
        ax = pyplot.figure(figsize=(11, 4), layout="constrained").add_subplot()
    notes = list(transcription.notes)
    pitches = [note.pitch for note in notes if note.pitch != UNPITCHED]
    low, high = min(pitches, default=60) - 2, max(pitches, default=58) + 2
    sounds = sorted({note.sound or "unpitched" for note in notes if note.pitch == UNPITCHED})
    spacing = max(1, (high - low) // 12)
    drum_rows = {sound: low - spacing * (place + 1) for place, sound in enumerate(sounds)}
    boxes = []
    for note in notes:
        row = drum_rows[note.sound or "unpitched"] if note.pitch == UNPITCHED else note.pitch
        left, right = note.onset_s, note.offset_s
        boxes.append([(left, row - 0.45), (right, row - 0.45), (right, row + 0.45), (left, row + 0.45)])
    roll = PolyCollection(boxes, facecolors="tab:blue", edgecolors="0.15", linewidths=0.4, zorder=2)
    ax.add_collection(roll)
    if transcription.notes.confidence is not None:
        roll.set(array=[note.confidence for note in notes], cmap="viridis_r", norm=Normalize(0, 1))
        ax.figure.colorbar(roll, ax=ax, label="confidence", pad=0.01)
    if (contour := transcription.contour) is not None:
        pitch, gaps = contour.pitch.detach().cpu().clone(), contour.time_s.diff().cpu()
        if len(gaps):  # Some files list the voiced frames alone, and the line must not bridge their gaps.
            pitch[1:][gaps > 3 * gaps.median()] = float("nan")
        ax.plot(contour.time_s.tolist(), pitch.tolist(), color="tab:red", linewidth=0.8, zorder=3)
    if transcription.beats is not None:
        _draw_beats(ax, transcription.beats)
    _draw_chords(ax, transcription.chords)

    marked = (0,) if high - low > 48 else (0, 4, 7) if high - low > 24 else (0, 2, 4, 5, 7, 9, 11)
    labels = {p: f"{_NAMES[p % 12]}{p // 12 - 1}" for p in range(low, high + 1) if p % 12 in marked and pitches}
    labels |= {row: sound for sound, row in drum_rows.items()}
    ax.set_yticks(list(labels), list(labels.values()), parse_math=False)
    ax.autoscale(axis="x")
    ax.set(
        xlabel="time (s)", ylim=(min([low, *drum_rows.values()]) - 1, high + 1 + spacing * bool(transcription.chords))
    )
    ax.set_title(transcription.title.encode(errors="replace").decode(), parse_math=False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return cast("Figure", ax.figure.figure)


def _draw_beats(ax: "Axes", beats: Beats) -> None:
    places = [0] * len(beats.time_s) if beats.beat_in_bar is None else beats.beat_in_bar.tolist()
    colours = ["0.55" if place == 1 else "0.88" for place in places]
    ax.vlines(beats.time_s.tolist(), 0, 1, colors=colours, linewidth=0.6, transform=ax.get_xaxis_transform(), zorder=1)


def _draw_chords(ax: "Axes", chords: tuple[Chord, ...]) -> None:
    for place, chord in enumerate(chords):
        ax.axvspan(chord.onset_s, chord.offset_s, color="0.5", alpha=0.1 * (place % 2), linewidth=0, zorder=0)
        if chord.label != "N":
            label = chord.label.replace(":maj", "", chord.label.endswith(":maj")).replace(":min", "m").replace(":", "")
            # Two rows keep the labels of short chords apart.
            at = (chord.onset_s, 0.985 - 0.04 * (place % 2))
            ax.text(*at, label, transform=ax.get_xaxis_transform(), va="top", size=7, clip_on=True, parse_math=False)
