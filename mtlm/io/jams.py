"""JAMS files (Humphrey et al., 2014): the notes, f0, beats and chords among their annotations."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mtlm.errors import InputError
from mtlm.io.files import MAX_SECONDS, MB, decode, library_cause, read_bytes
from mtlm.music import Beats, Chord, Contour, Notes

_MAX_BYTES = 64 * MB


class Jams(NamedTuple):
    """What a file holds. A kind that it lacks is None."""

    notes: Notes | None
    contour: Contour | None
    beats: Beats | None
    chords: tuple[Chord, ...] | None


class _Observations(NamedTuple):
    """One annotation's N observations, in order of time."""

    namespace: str
    onset_s: Tensor
    offset_s: Tensor
    values: list[Any]


def read_jams(path: Path) -> Jams:
    """The first annotator's annotation of each kind.

    That annotator's notes are merged, as GuitarSet has an annotation for each string. Several contours are no melody.
    """
    text = decode(read_bytes(path, _MAX_BYTES))
    try:
        annotations = json.loads(text)["annotations"]
        notes = _of_kind(annotations, "note_midi", "note_hz")
        contours = _of_kind(annotations, "pitch_contour", "pitch_hz")
        beats = _of_kind(annotations, "beat", "beat_position")
        chords = _of_kind(annotations, "chord", "chord_harte")
        return Jams(
            notes=_notes(notes) if notes else None,
            contour=_contour(contours[0]) if len(contours) == 1 else None,
            beats=_beats(beats[0]) if beats else None,
            chords=_chords(chords[0]) if chords else None,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{path}: is not a JAMS file ({library_cause(error)})") from error


def _of_kind(annotations: list[dict[str, Any]], *namespaces: str) -> list[_Observations]:
    """The annotations in one of `namespaces` that have the same annotator as the first of them."""
    fitting = [each for each in annotations if each["namespace"] in namespaces]
    annotators = [each.get("annotation_metadata", {}).get("annotator") for each in fitting]
    return [_observations(each) for each, who in zip(fitting, annotators, strict=True) if who == annotators[0]]


def _observations(annotation: dict[str, Any]) -> _Observations:
    data = annotation["data"]
    if isinstance(data, list):  # A dense annotation has columns, and a sparse one has rows.
        data = {key: [row[key] for row in data] for key in ("time", "duration", "value")}
    onset_s, length_s = torch.tensor([data["time"], data["duration"]], dtype=torch.float64)
    if not ((onset_s.abs() <= MAX_SECONDS) & (length_s >= 0) & (length_s <= MAX_SECONDS)).all():
        raise InputError(f"a duration is negative, or a time is past the limit of {MAX_SECONDS // 3600} hours")
    order = onset_s.argsort(stable=True)
    values = [data["value"][row] for row in order.tolist()]
    return _Observations(annotation["namespace"], onset_s[order], (onset_s + length_s)[order], values)


def _notes(parts: list[_Observations]) -> Notes:
    pitches = []
    for part in parts:
        values = torch.tensor(part.values, dtype=torch.float64)
        pitches.append(69 + 12 * torch.log2(values / 440) if part.namespace == "note_hz" else values)
    exact = torch.cat(pitches)
    if not ((exact > -0.5) & (exact < 127.5)).all():
        raise InputError("a pitch is outside MIDI's 0 to 127")

    onset_s = torch.cat([part.onset_s for part in parts])
    offset_s = torch.cat([part.offset_s for part in parts])
    return Notes(onset_s, offset_s, exact.round().long(), cents=100 * (exact - exact.round()).float()).sorted()


def _contour(frames: _Observations) -> Contour:
    hz = frames.values
    if frames.namespace == "pitch_contour":
        hz = [value["frequency"] if value.get("voiced", True) else 0 for value in frames.values]
    if (frames.onset_s.diff() == 0).any():
        raise InputError("the f0 has two frames at one time")
    return Contour(frames.onset_s, torch.tensor(hz, dtype=torch.float32).nan_to_num(0).clamp(min=0))


def _beats(beats: _Observations) -> Beats:
    places = [value["position"] for value in beats.values] if beats.namespace == "beat_position" else beats.values
    return Beats(beats.onset_s, None if None in places else torch.tensor(places, dtype=torch.long))


def _chords(spans: _Observations) -> tuple[Chord, ...]:
    return tuple(map(Chord, spans.onset_s.tolist(), spans.offset_s.tolist(), map(str, spans.values)))
