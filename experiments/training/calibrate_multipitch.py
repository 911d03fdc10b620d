"""Fits the weights of a note's confidence, and prints the ten-bin calibration error on works left out of the fit.

python experiments/training/calibrate_multipitch.py root=$MTLM_DATA [sets=maestro,piano] [cache=FOLDER] [outputs=OUT]

A note is right if note F's matching pairs it with a label, with the lag removed. With `outputs`, the folder that
`run_basic_pitch.py` wrote, this calibrates `mtlm.decode` in place of the default system. The last line has the
weights that turn a peak of the onsets into log odds for the note context.
"""

import torch

from experiments.recordings import BASIC_PITCH_HOP_S, SETS, basic_pitch_output, matched, own_evidence, read_clips
from experiments.timing import settings
from mtlm.inference.solvers.logistic import logistic_regression
from mtlm.language.note_states import to_spans
from mtlm.metrics.calibration import calibration_error, held_out_confidence
from mtlm.music import Notes
from mtlm.systems.multipitch import MultipitchTranscriber, NoteDecoder
from mtlm.systems.multipitch.confidence import confidence_cues
from mtlm.systems.multipitch.context import peak_cues
from mtlm.systems.multipitch.writing import note_times

PIANOS = ("maestro", "piano", "omaps")

options = settings(root=".", sets=SETS, cache="", outputs="")
clips = read_clips(options.root, options.sets)
model = MultipitchTranscriber().to(options.device)
plain, decoder = NoteDecoder(BASIC_PITCH_HOP_S), NoteDecoder(BASIC_PITCH_HOP_S, context="note_context")

cues, right, peaks, struck = [], [], [], []
with torch.no_grad():
    for clip in clips:
        if options.outputs:
            heard = plain(*basic_pitch_output(options.outputs, clip)[:2]).evidence
            posterior = decoder(*basic_pitch_output(options.outputs, clip)[:2])
        else:
            heard = own_evidence(model, clip, options.cache)
            posterior = model(heard)
        (_, key, _), time_s, own = (part.cpu() for part in peak_cues(heard))
        likely = own[:, 1] > -4
        peaks.append(own[likely].double())
        struck.append(matched(Notes(time_s.clamp(min=0), time_s + 1, key + heard.lowest_pitch)[likely], clip))
        evidence, spans = posterior.evidence, to_spans(posterior.mode.states)
        cues.append(confidence_cues(evidence, spans).double().cpu())
        right.append(matched(Notes(*note_times(evidence, spans), spans.key + evidence.lowest_pitch), clip))

works = {clip.work: [index for index, other in enumerate(clips) if other.work == clip.work] for clip in clips}
order = [index for indices in works.values() for index in indices]
by_work = [[torch.cat([parts[index] for index in indices]) for indices in works.values()] for parts in (cues, right)]
features, correct = map(torch.cat, by_work)
folders = [clips[index].folder for index in order for _ in right[index]]
shipped = features.new_tensor((decoder if options.outputs else model).weights.confidence)
confidences = {
    "the onset's probability": features[:, 1].sigmoid(),
    "fitted, each work left out": torch.cat(held_out_confidence(*by_work)),
    "the shipped weights": (features @ shipped).sigmoid(),
}
groups = {"all": set(folders), "pianos": PIANOS} | {folder: [folder] for folder in folders}
for label, confidence in confidences.items():
    chosen = {name: torch.tensor([folder in group for folder in folders]) for name, group in groups.items()}
    errors = (f"{name} {calibration_error(confidence[rows], correct[rows]):.3f}" for name, rows in chosen.items())
    print(f"{label:28}", " | ".join(errors))
print("weights:", tuple(round(weight, 2) for weight in logistic_regression(features, correct.double()).tolist()))
print("peak:", logistic_regression(torch.cat(peaks), torch.cat(struck).double()).round(decimals=2).tolist())
