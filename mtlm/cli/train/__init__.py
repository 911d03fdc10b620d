"""`mtlm train MODEL`. Each module here is one MODEL, with `HELP`, `add_arguments(parser)` and `train(args)`.

None of them imports torch before it runs.
"""

import importlib
import pkgutil
from argparse import Namespace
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
    from mtlm.io import save_model
    from mtlm.seeding import seeded
    from mtlm.systems.devices import choose_device

    if args.output.suffix != ".safetensors":
        raise InputError(f"{args.output}: a model is saved as a .safetensors file")
    refuse_overwrite([args.output], [path for path in args.inputs if not path.is_dir()])
    args.output.parent.mkdir(parents=True, exist_ok=True)  # now, so that a bad place fails before the training
    args.device = choose_device(args.device)
    with seeded(args.seed, args.device):
        model = trainers()[args.kind].train(args)
    save_model(model, args.output, credit=args.credit)
    print(args.output)
    return 0
