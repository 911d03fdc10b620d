"""The neural language models beside the tables: by perplexity, and by error on the same pieces, with standard errors.

python experiments/analysis/compare_priors.py system=rhythm [data=$MTLM_DATA] [shares=0.3,0.6] [weights=0.75,1]
python experiments/analysis/compare_priors.py system=singing [data=$MTLM_DATA] [skip=10] [limit=50] [returns=true]

For rhythm, each work is read under the network's share and the language weight that do best on the other works, and
the table under its best language weight likewise. For singing, the shipped share was chosen on the `skip` first songs,
which are left out.
"""

import math
import os
from pathlib import Path

import numpy as np
import torch

from experiments.timing import figure, settings
from experiments.training.works import work_of_excerpt
from mtlm.datasets.pop909 import read_melodies
from mtlm.datasets.rhythm import PlayedMelodies
from mtlm.datasets.singing import GridSongs
from mtlm.language.melody.events import EventBatch, to_events
from mtlm.language.rhythm import Rhythm
from mtlm.language.rhythm.rhythm import as_rhythms
from mtlm.metrics import rhythm, singing
from mtlm.metrics.summary import Pooled, summarise
from mtlm.seeding import seeded
from mtlm.systems import Beam, Viterbi
from mtlm.systems.rhythm import LineTranscriber, NeuralRhythmModel
from mtlm.systems.singing import NeuralMelodyModel, SungMelodyTranscriber

RHYTHM_BATCH = 15
SINGING_BATCH = 4


def report_perplexity(name, log_probs, events):
    """`log_probs` has each model's [sequences], over so many `events` each. One that any model forbids is left out."""
    known = torch.stack(list(log_probs.values())).isfinite().all(0).tolist()
    for model, values in log_probs.items():
        rows = zip(values.tolist(), events, known, strict=True)
        mean = summarise([Pooled(math.exp(-value / count), count, True) for value, count, kept in rows if kept])
        figure(f"perplexity of {name}, {model}", f"{mean.mean:.2f} ± {mean.standard_error:.2f}")


def report(name, scores, baseline=None):
    """The mean of `scores` [pieces], and their paired difference from `baseline`."""
    mean = summarise(scores)
    text = f"{mean.mean:.4f} ± {mean.standard_error:.4f}"
    if baseline is not None:
        change = summarise([Pooled(a.value - b.value, a.weight) for a, b in zip(scores, baseline, strict=True)])
        text += f"; paired {change.mean:+.4f} ± {change.standard_error:.4f}"
    figure(name, text)


def in_batches(pieces, size):
    return [pieces[start : start + size] for start in range(0, len(pieces), size)]


def held_out(errors, works):
    """Each piece's error under the row of `errors` [settings, pieces] that is best on the other `works` [pieces]."""
    chosen = (errors @ (works != works[:, None])).argmin(0)
    return [Pooled(error) for error in errors[chosen, np.arange(len(works))].tolist()]


def compare_rhythm(args):
    corpus = PlayedMelodies(Path(args.data, "rhythm"))
    named = sorted(((name, corpus.load(name)) for name in corpus.names()), key=lambda row: len(row[1].reference.notes))
    pieces = [piece for _, piece in named]
    references = [piece.reference for piece in pieces]
    works = np.array([work_of_excerpt(name) for name, _ in named])

    # Neither model is told the metre.
    neural = NeuralRhythmModel().to(args.device)
    melodies = read_melodies(Path(args.data, "melodies", "dev.csv.gz")).values()
    for name, scores in {"POP909": melodies, "the takes' scores": references}.items():
        passages = [Rhythm(passage.onsets) for passage in as_rhythms(scores)]
        log_probs = {"table": neural.guide.log_prob(passages), "network": neural.log_prob(passages)}
        report_perplexity(name, log_probs, [len(passage.values) for passage in passages])

    table = LineTranscriber().to(args.device)
    evidence = [table.observe([piece.source for piece in batch]) for batch in in_batches(pieces, RHYTHM_BATCH)]

    def errors_of(name, language, weight):
        model = LineTranscriber(language, language_weight=weight).to(args.device)
        results = [result for batch in evidence for result in model.write(model(batch))]
        errors = [rhythm.score(*pair)["wrong_values"] for pair in zip(results, references, strict=True)]
        report(f"wrong values, {name}, weight {weight}", [*map(Pooled, errors)])
        return errors

    weights, shares = ([*map(float, text.split(","))] for text in (args.weights, args.shares))
    by_table = np.array([errors_of("table", neural.guide, weight) for weight in weights])
    by_network = [errors_of(f"share {s}", NeuralRhythmModel(share=s), weight) for s in shares for weight in weights]
    baseline = held_out(by_table, works)
    report("wrong values held out, table", baseline)
    report("wrong values held out, network", held_out(np.array(by_network), works), baseline)


def compare_singing(args):
    corpus = GridSongs(str(Path(args.data, "rwc_singing")))
    names = corpus.names()[args.skip : args.limit]
    pieces = sorted(map(corpus.load, names), key=lambda piece: len(piece.options["beats"].time_s))

    # Both models are given each melody in C.
    neural = NeuralMelodyModel().to(args.device)
    melodies = read_melodies(Path(args.data, "melodies", "dev.csv.gz")).values()
    for name, scores in {"POP909": list(melodies), "the songs' scores": [piece.reference for piece in pieces]}.items():
        events = [to_events(score.notes, neural.tatums, rests=True).in_c() for score in scores]
        by_table = EventBatch(events, neural.tatums, neural.device).log_prob(neural.tables())
        log_probs = {"table": by_table, "network": neural.log_prob(scores)}
        report_perplexity(name, log_probs, [len(each.pitch) for each in events])

    table = SungMelodyTranscriber(neural.guide, returns=args.returns).to(args.device)
    network = SungMelodyTranscriber(neural, returns=args.returns).to(args.device)
    gibbs = table.check_method(None)
    conditions = {
        "table, viterbi": (table, Viterbi()),
        "network, beam": (network, Beam()),
        "table, gibbs": (table, gibbs),
        "network, gibbs": (network, gibbs),
    }
    rows = {name: [] for name in conditions}
    for batch in in_batches(pieces, SINGING_BATCH):
        evidence = table.observe([piece.source for piece in batch], beats=[piece.options["beats"] for piece in batch])
        support = table(evidence, Viterbi()).support
        for name, (model, method) in conditions.items():
            with seeded(0, model.device):
                posterior = model(evidence, method)
            posterior.support = support  # The marginals behind the confidences are the same in every condition.
            results = zip(model.write(posterior), batch, strict=True)
            rows[name] += [singing.score(result, piece.reference) for result, piece in results]

    for measure in ("pitch_error", "extra_tatums", "note_f"):
        columns = {name: [row[measure] for row in own] for name, own in rows.items()}
        if measure == "note_f":
            columns = {name: [*map(Pooled, column)] for name, column in columns.items()}
        for (name, column), baseline in zip(
            columns.items(), [None, "table, viterbi", None, "table, gibbs"], strict=True
        ):
            report(f"{measure}, {name}", column, columns.get(baseline))


if __name__ == "__main__":
    data = os.environ.get("MTLM_DATA", "data")
    arguments = settings(
        system="rhythm", data=data, shares="0.3,0.6", weights="0.75,1", skip=10, limit=50, returns=True
    )
    with torch.no_grad():
        {"rhythm": compare_rhythm, "singing": compare_singing}[arguments.system](arguments)
