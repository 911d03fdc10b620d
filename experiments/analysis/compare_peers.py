"""The default multipitch system beside Transkun and basic-pitch: the figures of each, and its CPU time in this run.

    pip install transkun==2.0.1 && pip install --no-deps basic-pitch==0.4.0 && pip install onnxruntime resampy
    python experiments/analysis/compare_peers.py root=$MTLM_DATA [sets=maestro,piano] [systems=mtlm,transkun] [keep=OUT]

Each cell is note F, note F with offsets, frame F and the velocities' correlation, with the lag removed. `clips` takes
the first few. `keep` saves each system's notes, and a later run reads them and times only the clips that are missing.
"""

import time
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import numpy as np
import torch

from experiments.recordings import SETS, figures, print_row, read_clips
from experiments.timing import settings
from mtlm.features.audio import resample
from mtlm.io import read_audio, read_notes, write_transcription
from mtlm.music import Notes, Transcription
from mtlm.systems.multipitch import MultipitchTranscriber

Transcribe = Callable[[Path], Notes]


def as_notes(rows: list[tuple[float, ...]]) -> Notes:
    """From each note's onset, offset, pitch and velocity."""
    onset, offset, pitch, velocity = torch.tensor(rows, dtype=torch.float64).view(-1, 4).T
    return Notes(onset, offset.maximum(onset + 1e-3), pitch.long(), velocity=velocity.round().long()).sorted()


def ours() -> Transcribe:
    model = MultipitchTranscriber()
    return lambda path: model.transcribe(path).notes


def transkun() -> Transcribe:
    import moduleconf

    folder = files("transkun") / "pretrained"
    config = moduleconf.parseFromFile(str(folder / "2.0.conf"))["Model"]
    model, saved = config.module.TransKun(conf=config.config).eval(), torch.load(str(folder / "2.0.pt"), "cpu")
    model.load_state_dict(saved.get("best_state_dict") or saved["state_dict"], strict=False)

    @torch.no_grad()
    def transcribe(path: Path) -> Notes:
        events = model.transcribe(resample(read_audio(path), model.fs).samples[:, None], discardSecondHalf=False)
        # Its notes end with their keys, and a negative pitch is a pedal. Ours and the labels last under the pedal.
        notes, pedal = [e for e in events if e.pitch > 0], [e for e in events if e.pitch == -64]
        rows = []
        for note in notes:
            lift = max((each.end for each in pedal if each.start <= note.end < each.end), default=note.end)
            again = min((e.start for e in notes if e.pitch == note.pitch and e.start > note.start), default=lift)
            rows.append((note.start, min(lift, again), note.pitch, note.velocity))
        return as_notes(rows)

    return transcribe


def basic_pitch() -> Transcribe:
    from basic_pitch import FilenameSuffix, build_icassp_2022_model_path
    from basic_pitch.inference import Model, predict

    model = Model(build_icassp_2022_model_path(FilenameSuffix.onnx))
    return lambda path: as_notes([(*event[:3], 127 * event[3]) for event in predict(path, model)[2]])


SYSTEMS = {"mtlm": ours, "transkun": transkun, "basic-pitch": basic_pitch}

options = settings(root=".", sets=SETS, systems=",".join(SYSTEMS), clips=0, keep="")
clips = read_clips(options.root, options.sets)[: options.clips or None]
for name in options.systems.split(","):
    transcribe, scores, cpu_s, audio_s = SYSTEMS[name](), [], 0.0, 0.0
    for clip in clips:
        kept = Path(options.keep, name, clip.folder, f"{clip.name}.csv")
        if options.keep and kept.exists():
            scores.append(figures(read_notes(kept), clip))
            continue
        start = time.process_time()
        notes = transcribe(clip.source)
        cpu_s, audio_s = cpu_s + time.process_time() - start, audio_s + read_audio(clip.source).duration_s
        scores.append(figures(notes, clip))
        if options.keep:
            write_transcription(Transcription(notes), kept)
    print_row(name, np.array(scores), clips)
    if audio_s:
        print(f"{'':42} {cpu_s / audio_s:.3f} s of CPU for a second of audio, over {audio_s:.0f} s")
