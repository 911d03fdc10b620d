"""Fits the weights of a note's confidence, and prints the ten-bin calibration error on works left out of the fit.

python experiments/training/calibrate_multipitch.py root=$MTLM_DATA [sets=maestro,guitar] [cache=FOLDER] [outputs=OUT]

A note is right if note F's matching pairs it with a label, with the lag removed. With `outputs`, the folder that
`run_basic_pitch.py` wrote, this calibrates `mtlm.decode` in place of the default system. The last line has the
weights that turn a peak of the onsets into log odds for the note context.

The default system's shipped `confidence` is from `sets=maestro,piano,omaps,ensemble,solo,guitar`.
"""

import torch

from experiments.recordings import BASIC_PITCH_HOP_S, SETS, basic_pitch_output, matched, own_evidence, read_clips
from experiments.timing import settings
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.language.note_states import to_spans
from mtlm.metrics.calibration import calibration_error
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchTranscriber, NoteDecoder
from mtlm.systems.multipitch.confidence import confidence_cues
from mtlm.systems.multipitch.context import peak_cues
from mtlm.systems.multipitch.writing import note_times

MISTIMED = ("chpn-p4_ENSTDkAm", "pathetique_2_ENSTDkAm", "scn15_12_ENSTDkCl")
"""Very soft MAPS clips whose labels are out of time. They are no part of the fit, and are reported on their own."""
REPEATS = {"mistimed": 0, "ensemble": 3, "solo": 3, "guitar": 3}
"""How often a note counts in the default system's fit, if not once. So other instruments weigh as much as pianos."""


def work_of(clip):
    """A guitarist plays each piece as a solo and as an accompaniment."""
    return clip.work.removesuffix("_solo").removesuffix("_comp") if clip.folder == "guitar" else clip.work


def fitted(features, correct, repeats):
    return logistic_regression(features.repeat_interleave(repeats, 0), correct.double().repeat_interleave(repeats))


options = settings(root=".", sets=SETS, cache="", outputs="")
clips = read_clips(options.root, options.sets)
model = MultipitchTranscriber().to(options.device)
plain, decoder = NoteDecoder(BASIC_PITCH_HOP_S), NoteDecoder(BASIC_PITCH_HOP_S, context="note_context")
shipped = torch.tensor((decoder if options.outputs else model).weights.confidence, dtype=torch.float64)

cues, right, peaks, struck = [], [], [], []
with torch.no_grad():
    for clip in clips:
        if options.outputs:
            without_context = plain(*basic_pitch_output(options.outputs, clip)[:2]).evidence
            posterior = decoder(*basic_pitch_output(options.outputs, clip)[:2])
        else:
            without_context = own_evidence(model, clip, options.cache)
            posterior = model(without_context)
        (_, key, _), time_s, own = (part.cpu() for part in peak_cues(without_context))
        likely = own[:, 1] > -4
        peaks.append(own[likely].double())
        pitch = key + without_context.lowest_pitch
        struck.append(matched(Notes(time_s.clamp(min=0), time_s + 1, pitch)[likely], clip))
        evidence, spans = posterior.evidence, to_spans(posterior.mode.states)
        cues.append(confidence_cues(evidence, spans)[:, : len(shipped)].double().cpu())
        right.append(matched(Notes(*note_times(evidence, spans), spans.key + evidence.lowest_pitch), clip))

# One row for each note.
features, correct = torch.cat(cues), torch.cat(right)
of_note = [clip for clip, notes in zip(clips, right, strict=True) for _ in notes]
folders = ["mistimed" if clip.name in MISTIMED else clip.folder for clip in of_note]
repeats = torch.tensor([1 if options.outputs else REPEATS.get(folder, 1) for folder in folders])

held_out = torch.zeros_like(features[:, 0])
for work in {work_of(clip) for clip in clips}:
    rows = torch.tensor([work_of(clip) == work for clip in of_note])
    held_out[rows] = features[rows] @ fitted(features, correct, repeats * ~rows)

confidences = {
    "the onset's probability": features[:, 1].sigmoid(),
    "fitted, each work left out": held_out.sigmoid(),
    "the shipped weights": (features @ shipped).sigmoid(),
}
groups = {"all": set(folders)} | {folder: {folder} for folder in folders}
chosen = {name: torch.tensor([folder in group for folder in folders]) for name, group in groups.items()}
for label, confidence in confidences.items():
    errors = (f"{name} {calibration_error(confidence[rows], correct[rows]):.3f}" for name, rows in chosen.items())
    print(f"{label:28}", " | ".join(errors))
print("weights:", tuple(round(weight, 2) for weight in fitted(features, correct, repeats).tolist()))
print("peak:", logistic_regression(torch.cat(peaks), torch.cat(struck).double()).round(decimals=2).tolist())
