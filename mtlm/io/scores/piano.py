"""Written keyboard music, for training: both staves together, with voices, grace notes and signs."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import torch

from mtlm.errors import InputError
from mtlm.io.bars import COMMON_TIME
from mtlm.io.files import AnyPath
from mtlm.io.scores.dynamics import Dynamics
from mtlm.io.scores.layout import WrittenBar, lay_out, snap, tempo_marks
from mtlm.io.scores.parts import Part, open_score
from mtlm.io.scores.strokes import Stroke, is_shown, merge_unisons, part_strokes
from mtlm.io.scores.voices import number_voices
from mtlm.music import Meter, Notes, Transcription
from mtlm.music.notes import Mark
from mtlm.music.tempo import TempoMap

# The parts that one player takes, each with the staff (1 or 2) on which each of its own staves goes.
_Player = dict[Part, dict[str, int]]


def read_piano_score(path: AnyPath) -> list[Transcription]:
    """Read the keyboard music in a MusicXML file: one transcription for each two-staff part and movement.

    Without such a part, two one-staff parts are the two hands, and four (a string quartet) go two to a staff. A
    movement starts where the bar numbers start again. Bars are as `read_score` has them, and repeats are not unfolded.

    Notes are the keys that are struck, at the pitch that sounds: ties are joined, tremolos are written out, a unison
    is its longest note, and hidden and cue notes are left out. They have `staff`, `voice` (the higher first) and
    `marks`, and `velocity` if there are dynamics. Grace notes come before their main note in playing order, with its
    times and no length. Seconds follow the tempo marks; without any they are at 120, and `tempo` is None.

    Args:
        path: a .musicxml, .xml or .mxl file.

    Example:
        >>> import pathlib, tempfile
        >>> note = "<note><pitch><step>C</step><octave>{}</octave></pitch><duration>4</duration></note>"
        >>> parts = "".join(f'<part id="{n}"><measure>{note.format(n)}</measure></part>' for n in (5, 3))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "octaves.musicxml")
        ...     _ = path.write_text(f"<score-partwise>{parts}</score-partwise>")
        ...     [(note.pitch, note.staff) for note in read_piano_score(path)[0].notes]
        [(48, 2), (72, 1)]
    """
    scores = _read_players(Path(path), _players)
    if not scores:
        raise InputError(f"{path}: holds no keyboard part on two staves, and is not a duo or a quartet")
    return scores


def read_sung_part(path: Path) -> list[Transcription]:
    """The tune of a song, by movement: the top part, if it has one staff and a later part has two. Else nothing."""
    return _read_players(path, _singer)


def _read_players(path: Path, players_of: Callable[[list[Part]], list[_Player]]) -> list[Transcription]:
    """A transcription for each movement and each of the players that `players_of` finds among the parts."""
    scores = []
    with open_score(path) as (parts, bars):
        players = players_of(parts)
        # The time and key signatures carry over from one movement to the next.
        written = COMMON_TIME
        keys: dict[Part, int] = {}
        for movement, pieces in _movements(bars, parts):
            meters = lay_out(movement, written)
            written = next((bar.meter for bar in reversed(movement) if bar.meter), written)
            for player in players:
                lead = next(iter(player))
                own = {pieces[part]: staves for part, staves in player.items()}
                if (score := _transcription(own, movement, meters, keys.get(lead))) is not None:
                    scores.append(score)
            keys |= {part: piece.keys[-1][1] for part, piece in pieces.items() if piece.keys}
    return scores


@dataclass(frozen=True, eq=False)
class NotatedScore(Transcription):
    """A score that knows its MusicXML `file`, for the measures that read notation themselves."""

    file: Path = field(kw_only=True)


def read_whole_score(path: Path) -> NotatedScore:
    """Every pitched part and movement as one score, with the notes of `read_piano_score` and staves from 1 down."""
    with open_score(path) as (parts, bars):
        player: _Player = {}
        staves_above = 0
        for part in parts:
            if staves := sorted({head.staff for head in part.heads if is_shown(head)}):
                player[part] = {staff: number for number, staff in enumerate(staves, staves_above + 1)}
                staves_above += len(staves)
        score = _transcription(player, bars, lay_out(bars), None)
    if score is None:
        raise InputError(f"{path}: holds no pitched notes")
    return NotatedScore(**vars(score), file=path)


def _players(parts: list[Part]) -> list[_Player]:
    """Who plays what. A staff that has only hidden notes does not count."""
    shown = {part: Counter(head.staff for head in part.heads if is_shown(head)) for part in parts}
    keyboards = [part for part in parts if part.instrument.partition(".")[0] in ("keyboard", "")]
    on_two_staves = [part for part in keyboards if len(shown[part]) == 2]
    if on_two_staves:
        return [{part: dict(zip(sorted(shown[part]), (1, 2), strict=True))} for part in on_two_staves]

    # A duo or a quartet is one player, with its first half on staff 1.
    sounding = [part for part in parts if shown[part]]
    sounding_keyboards = [part for part in sounding if part.instrument.startswith("keyboard")]
    for group in (sounding_keyboards, sounding):
        if len(group) in (2, 4) and all(len(shown[part]) == 1 for part in group):
            return [{part: dict.fromkeys(shown[part], 1 + 2 * n // len(group)) for n, part in enumerate(group)}]
    return []


def _singer(parts: list[Part]) -> list[_Player]:
    staves = [{head.staff for head in part.heads if is_shown(head)} for part in parts]
    is_song = any(len(own) == 2 for own in staves) and len(staves[0]) == 1
    return [{parts[0]: dict.fromkeys(staves[0], 1)}] if is_song else []


def _movements(bars: list[WrittenBar], parts: list[Part]) -> list[tuple[list[WrittenBar], dict[Part, Part]]]:
    """Each movement's bars, and what each part has in them."""
    movements = _split_at_restarts(bars)
    movement_of = {bar: index for index, movement in enumerate(movements) for bar in movement}
    pieces: dict[int, dict[Part, Part]] = defaultdict(
        lambda: {part: Part(part.name, part.instrument) for part in parts}
    )
    for part in parts:
        for head in part.heads:
            pieces[movement_of[head.bar]][part].heads.append(head)
        for bar, fifths in part.keys:
            pieces[movement_of[bar]][part].keys.append((bar, fifths))
        for bar, offset, element in part.directions:
            pieces[movement_of[bar]][part].directions.append((bar, offset, element))
    return [(movement, pieces[index]) for index, movement in enumerate(movements)]


def _split_at_restarts(bars: list[WrittenBar]) -> list[list[WrittenBar]]:
    """The bars, cut wherever their numbers start again from 0 or 1."""
    movements: list[list[WrittenBar]] = []
    last_number = 0
    for bar in bars:
        if not movements:
            movements.append([])
        elif bar.number in ("0", "1") and last_number > 1:
            # A pick-up that is left out of the count is known by the movement's time signature.
            previous = movements[-1]
            has_pick_up = len(previous) > 1 and previous[-1].meter and not previous[-1].number.isdecimal()
            movements.append([previous.pop()] if has_pick_up and not bar.meter else [])
        movements[-1].append(bar)
        if bar.number.isdecimal():
            last_number = int(bar.number)
    return movements


def _transcription(
    player: _Player, bars: list[WrittenBar], meters: list[tuple[float, Meter]], key: int | None
) -> Transcription | None:
    """One player's movement, or None if it has no notes. `key` is the signature in force before it."""
    strokes, velocities = _strokes(player)
    if not strokes:
        return None
    number_voices(strokes)

    onset, end = torch.tensor([(stroke.onset, stroke.end) for stroke in strokes], dtype=torch.float64).T.contiguous()
    pitch, staff, voice, marks = torch.tensor([(s.pitch, s.staff, s.voice, s.marks) for s in strokes]).T.contiguous()
    velocity = None
    if velocities:  # A part with no dynamics of its own plays at the others' median.
        usual = sorted(velocities.values())[len(velocities) // 2]
        velocity = torch.tensor([velocities.get(stroke, usual) for stroke in strokes])

    stated_tempos = tempo_marks(bars)
    tempos = TempoMap(stated_tempos)
    notes = Notes(
        tempos.seconds(onset),
        tempos.seconds(end),
        pitch,
        score_onset_q=onset,
        score_duration_q=end - onset,
        velocity=velocity,
        staff=staff,
        voice=voice,
        marks=marks,
    )
    key, key_changes = _keys(next(iter(player)), key)
    return Transcription(
        notes,
        meter=meters[0][1],
        meter_changes=tuple(meters[1:]),
        tempo=tempos.mean(float(onset[0]), float(end.max())) if stated_tempos else None,
        key_fifths=key,
        key_changes=key_changes,
        title=", ".join(part.name for part in player),
    )


def _strokes(player: _Player) -> tuple[list[Stroke], dict[Stroke, int]]:
    """A player's strokes in score order, and the velocities of those whose part has dynamics."""
    strokes: list[Stroke] = []
    velocities: dict[Stroke, int] = {}
    for number, (part, staves) in enumerate(player.items()):
        own = part_strokes([head for head in part.heads if head.staff in staves], staves, number)
        dynamics = Dynamics((snap(bar.start + offset), element) for bar, offset, element in part.directions)
        accents = {(time, staves.get(staff)) for time, staff in dynamics.accents}
        for stroke in own:
            if (stroke.onset, stroke.staff) in accents and not stroke.grace:
                stroke.marks |= Mark.ACCENT.value
        velocities.update(zip(own, dynamics.velocities([stroke.onset for stroke in own]) or (), strict=False))
        strokes += own
    return merge_unisons(strokes), velocities


def _keys(part: Part, before: int | None) -> tuple[int | None, tuple[tuple[float, int], ...]]:
    """The first key signature, which is `before` if the part writes none, and its changes (score time, fifths)."""
    signatures = {0.0: before} | {bar.line: fifths for bar, fifths in part.keys}
    changes = []
    current = signatures[0.0]
    for time, fifths in signatures.items():
        if fifths is not None and fifths != current:
            changes.append((time, fifths))
            current = fifths
    return signatures[0.0], tuple(changes)
