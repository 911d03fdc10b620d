"""`mtlm train rhythm`: a rhythm model, or the cue network, from written music."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING

from mtlm.errors import InputError

if TYPE_CHECKING:
    from mtlm.saveable import Saveable

HELP = "a rhythm model, from the top voice of every staff or track"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("context", "metrical", "markov", "patterns", "cues"),
        default="context",
        help="the language model to fit (default: context), or the cue network",
    )
    parser.add_argument("--order", type=int, default=1, metavar="P", help="markov: values remembered (default: 1)")
    parser.add_argument(
        "--modifications",
        action=BooleanOptionalAction,
        default=True,
        help="patterns: allow insertions and syncopations (default: on)",
    )
    parser.add_argument("--steps", type=int, default=3500, metavar="N", help="cues: gradient steps (default: 3500)")


def train(args: Namespace) -> "Saveable":
    from mtlm.datasets.scores import read_scores
    from mtlm.language.rhythm import ContextModel, MarkovModel, MetricalModel, PatternModel, RhythmModel
    from mtlm.training.rhythm_cues import train_cues

    scores = read_scores(args.inputs, progress=True)
    if args.family == "cues":
        return train_cues(scores, args.steps, args.device, progress=True)
    model: RhythmModel
    if args.family == "patterns":
        model = PatternModel(args.modifications)
    elif args.family == "markov":
        model = MarkovModel(args.order)
    else:
        model = ContextModel() if args.family == "context" else MetricalModel()
    model.to(args.device).fit(scores)
    if not any(counts.any() for counts in model.state_dict().values()):
        raise InputError(f"{args.inputs[0]}: no passage has a metre and note values that a {args.family} model counts")
    return model
