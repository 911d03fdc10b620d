"""The public interface of the mtlm that is imported. At a release, its output becomes that release's list:

python tests/released/interface.py > tests/released/COMMIT.yaml
"""

import argparse
import functools
import importlib
import inspect
import pkgutil

import yaml
from hydra.utils import get_object

import mtlm
from mtlm.cli.build import build, build_inference, with_defaults
from mtlm.cli.commands import _parser
from mtlm.cli.configs import GROUPS, choices, composed, config_search
from mtlm.systems import Transcriber


def arguments(value):
    """A callable's arguments as words: `name`, `name=` if it has a default, and `*` before the keyword-only ones."""
    words = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        words.append(stars + parameter.name + "=" * (parameter.default is not parameter.empty))
    return " ".join(words)


def resolve(name):
    """The object called `module:Name.member`."""
    module, _, path = name.partition(":")
    return functools.reduce(getattr, path.split("."), importlib.import_module(module))


def names():
    """Every name in an `__all__`, and each class's own public members, with the arguments of those that take any."""
    modules = (found.name for found in pkgutil.walk_packages(mtlm.__path__, "mtlm.") if "__main__" not in found.name)
    public = [f"{m}:{name}" for m in ("mtlm", *modules) for name in getattr(importlib.import_module(m), "__all__", ())]
    for name in list(public):
        if inspect.isclass(cls := resolve(name)):
            own = (vars(base) for base in cls.__mro__ if base.__module__.startswith("mtlm"))
            members = {member for found in own for member in found if member[0] != "_"}
            public += [f"{name}.{member}" for member in sorted(members - {"kinds", "training"})]
    described = {}
    for name in sorted(public):
        value = resolve(name)
        takes = inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception))
        described[name] = arguments(value) if takes else None
    return described


def flags(parser=None, command="mtlm"):
    """Each command's flags."""
    parser = parser or _parser()
    found = {command: " ".join(flag for action in parser._actions for flag in action.option_strings)}
    for action in parser._actions:
        for name, inner in action.choices.items() if isinstance(action, argparse._SubParsersAction) else ():
            found |= flags(inner, f"{command} {name}")
    return found


def model_config(name):
    """A model's config and its methods' with the defaults written out, as a run's folder has them."""
    config = composed([f"model={name}"])["model"]
    model = build(config, "model")
    methods = model.methods() if isinstance(model, Transcriber) else ()
    built = {one.name: build_inference(model, composed([f"inference={one.name}"])["inference"]) for one in methods}
    resolved = {"model": with_defaults(config, model), "methods": {n: with_defaults({}, m) for n, m in built.items()}}
    return yaml.safe_load(yaml.safe_dump(resolved | {"default": methods[0].name if methods else None}))


def configs():
    """The names in each group, the top-level keys, each data set's keys, and each preset's sets and conditions."""
    found = {group: choices(group) for group in GROUPS} | {"keys": list(composed([]))}
    for name in found["data"]:
        found[f"data={name}"] = list(
            inspect.signature(get_object(composed([f"data={name}"])["data"]["_target_"])).parameters
        )
    for name in found["experiment"]:
        preset = composed([f"experiment={name}"])
        found[f"experiment={name}"] = [*preset["sets"], *preset["conditions"]]
    return found


if __name__ == "__main__":
    with config_search():
        models = {name: model_config(name) for name in choices("model")}
        whole = {"flags": flags(), "configs": configs(), "models": models}
    print(yaml.safe_dump({"names": names()}, width=120), end="")
    print(yaml.safe_dump(whole, default_flow_style=None, width=120), end="")
