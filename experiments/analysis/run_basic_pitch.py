"""Saves basic-pitch's raw output and its own notes, for `compare_basic_pitch.py`. It does not import mtlm.

    pip install --no-deps basic-pitch==0.4.0 && pip install onnxruntime librosa mir_eval pretty_midi resampy
    python experiments/analysis/run_basic_pitch.py OUT $MTLM_DATA/{maestro,piano,omaps,ensemble,solo}

Each FOLDER/NAME.flac gives OUT/FOLDER/NAME.npz, with `frames` and `onsets` [T, 88], and `notes` [N, 3]: the onset,
offset and pitch of each.
"""

import sys
from pathlib import Path

import numpy as np
from basic_pitch import FilenameSuffix, build_icassp_2022_model_path
from basic_pitch.inference import Model, predict

out, *folders = map(Path, sys.argv[1:])
model = Model(build_icassp_2022_model_path(FilenameSuffix.onnx))
for folder in folders:
    (out / folder.name).mkdir(parents=True, exist_ok=True)
    for sound in sorted(folder.glob("*.flac")):
        raw, _, events = predict(sound, model)
        notes = np.array([event[:3] for event in events], float).reshape(-1, 3)
        np.savez(out / folder.name / f"{sound.stem}.npz", frames=raw["note"], onsets=raw["onset"], notes=notes)
