"""`mtlm train rhythm`: a rhythm model, or the cue network, from written music."""

from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mtlm.cli.training import Training

HELP = "a rhythm model, from the top voice of every staff or track"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--kind",
        dest="family",
        choices=("context", "metrical", "markov", "patterns", "gru", "cues"),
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
    parser.add_argument(
        "--steps", type=int, default=SUPPRESS, metavar="N", help="cues, gru: gradient steps (default: 3500, 2000)"
    )


def training(args: Namespace) -> "Training":
    from mtlm.cli.training import CueTraining, NeuralRhythmTraining, RhythmTraining
    from mtlm.language.rhythm import ContextModel, MarkovModel, MetricalModel, PatternModel

    if args.family in ("cues", "gru"):
        kind = CueTraining if args.family == "cues" else NeuralRhythmTraining
        return kind(args.steps) if "steps" in args else kind()
    if args.family == "patterns":
        return RhythmTraining(language=PatternModel(args.modifications))
    if args.family == "markov":
        return RhythmTraining(language=MarkovModel(args.order))
    return RhythmTraining(language=ContextModel() if args.family == "context" else MetricalModel())
