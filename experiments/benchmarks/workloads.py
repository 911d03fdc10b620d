"""A model with a batch of pieces for it, from their configs. It also works on mtlm 0.1.0, to measure beside that."""

from collections.abc import Sequence
from typing import Any

import mtlm
from mtlm.cli.build import build, build_inference
from mtlm.cli.configs import composed, config_search


def model_of(name: str) -> Any:
    """The model of the config `name`."""
    with config_search(None) as search:
        return build(composed([*search, f"model={name}"])["model"], "model")


class Workload:
    """`count` pieces, spread evenly over a data set. `overrides` are Hydra's."""

    def __init__(self, model: str, data: str, count: int, overrides: Sequence[str] = ()) -> None:
        with config_search(None) as search:
            config = composed([*search, f"model={model}", f"data={data}", *overrides])
        self.model = build(config["model"], "model")
        self.inference = build_inference(self.model, config["inference"])
        corpus = build(config["data"], "data")
        names = corpus.names()
        count = min(count, len(names))
        self.pieces = [corpus.load(names[index * len(names) // count]) for index in range(count)]

    def run(self, count: int | None = None, batched: bool = True) -> list[Any]:
        """The results of the first `count` pieces. mtlm 0.1.0 takes one at a time, as its commands do."""
        pieces = self.pieces[:count]
        sources = [piece.source for piece in pieces]
        options = {name: [piece.options[name] for piece in pieces] for name in pieces[0].options}
        if batched and hasattr(mtlm, "transcribe_batch"):
            return mtlm.transcribe_batch(sources, self.model, inference=self.inference, **options)
        return [self.model.transcribe(piece.source, self.inference, **piece.options) for piece in pieces]
