"""`mtlm train MODEL`. Each module here is one MODEL, with `HELP`, `add_arguments(parser)` and `training(args)`.

That gives one of the trainings of `mtlm run`, which here learns from all the inputs and holds none out. No module
imports torch before it runs.
"""

import importlib
import pkgutil
import tempfile
from argparse import Namespace
from pathlib import Path
from types import ModuleType

from mtlm.errors import InputError
from mtlm.paths import refuse_overwrite

__all__: list[str] = []


def trainers() -> dict[str, ModuleType]:
    """The modules of this package by name."""
    names = (module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_"))
    return {name: importlib.import_module(f"{__name__}.{name}") for name in names}


def run(args: Namespace) -> int:
    """Train one model and save it."""
    from mtlm.cli.training.base import Workspace
    from mtlm.datasets.written import Scores
    from mtlm.io import save_model
    from mtlm.seeding import seeded
    from mtlm.systems.devices import choose_device
    from mtlm.training import processes

    if args.output.suffix != ".safetensors":
        raise InputError(f"{args.output}: a model is saved as a .safetensors file")
    if getattr(args, "steps", 1) < 1:
        raise InputError(f"--steps must be at least 1, not {args.steps}")
    trainer = trainers()[args.kind]
    with seeded(args.seed):
        training = trainer.training(args)
    checkpoint = getattr(args, "checkpoint", None)
    sources = [*args.inputs, *training.files()]
    refuse_overwrite([args.output, *filter(None, [checkpoint])], [path for path in sources if not path.is_dir()])
    args.output.parent.mkdir(parents=True, exist_ok=True)  # now, so that a bad place fails before the training
    device = processes.join(choose_device(args.device))

    # A bad file is an error if it is named, and passed over if it lies in a folder, unless the trainer lists the files.
    files = trainer.files(args) if hasattr(trainer, "files") else args.inputs
    corpus = Scores(files, training.suffixes)
    with tempfile.TemporaryDirectory() as temporary:
        cache = Path(f"{checkpoint}.lessons" if checkpoint else temporary)
        workspace = Workspace(args.seed, device, cache, checkpoint, required=set(map(str, files)), progress=True)
        model = training.learn((corpus, corpus.names()), None, workspace).model
    if processes.rank() == 0:
        save_model(model, args.output, credit=args.credit)
        print(args.output)
    return 0
