"""Imports point down the layers and form no circle, and heavy libraries load only where they are needed."""

import ast
import importlib
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mtlm
from mtlm.moved import MOVED, moved

PACKAGE = Path(mtlm.__file__).parent
LAYERS = [
    *("__main__", "analysis", "cli", "__init__", "api", "plot", "training", "datasets", "simulation", "metrics"),
    *("pipelines", "systems", "io", "networks", "features", "language", "observation", "inference", "music"),
    *("paths", "saveable", "seeding", "errors", "moved"),
]
FILES = sorted(PACKAGE.rglob("*.py"))


MODULES = {".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): f for f in FILES}
SHARED_BY_SYSTEMS = {"keyboard"}
SYSTEMS = {file.parent.name for file in PACKAGE.glob("systems/*/__init__.py")} - SHARED_BY_SYSTEMS


def layer_of(file):
    return file.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(file):
    """Every module that a file imports, also inside its functions."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layers_imported(file):
    names = (name.split(".") for name in imports(file))
    return {parts[1] if parts[1] in LAYERS else "__init__" for parts in names if parts[0] == "mtlm" and parts[1:]}


def modules_imported(file):
    """The package's own modules that a file imports, or imports a name from."""
    names = (name for name in imports(file) if name.split(".")[0] == "mtlm")
    return {name if name in MODULES else name.rpartition(".")[0] for name in names}


def system_of(module):
    parts = module.split(".")
    return parts[2] if parts[1:2] == ["systems"] and SYSTEMS.intersection(parts[2:3]) else None


def test_imports_inside_functions_and_for_type_checkers_count(tmp_path):
    file = tmp_path / "lazy.py"
    file.write_text("if TYPE_CHECKING:\n    from mtlm import io\ndef f():\n    from mtlm.systems.voice import Rounding")
    assert modules_imported(file) == {"mtlm.io", "mtlm.systems.voice"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_form_no_circle(layer):
    """A circle through several layers would need an import that points up."""
    graph = {module: modules_imported(file) for module, file in MODULES.items() if layer_of(file) == layer}
    TopologicalSorter(graph).prepare()


def test_no_system_imports_another():
    """Nor does the code that they share import any of them."""
    assert {"hands", *importlib.import_module("mtlm.systems").SYSTEMS} <= SYSTEMS
    crossing = [
        (module, other)
        for module, file in MODULES.items()
        for other in modules_imported(file)
        if layer_of(file) == "systems" and system_of(other) not in (None, system_of(module))
    ]
    assert crossing == []


def test_only_public_names_are_re_exported_from_above():
    """With one method, `Result.score`, whose work is now a pipeline's."""
    for module, name in (old.split(":") for old in MOVED.keys() - {"mtlm.systems.result:Result.score"}):
        assert name in importlib.import_module(module).__all__
        assert getattr(importlib.import_module(module), name) is moved(module, name)


def test_the_package_uses_no_re_export():
    old = {name.replace(":", ".") for name in MOVED}
    assert [(file.name, name) for file in FILES for name in imports(file) if name in old] == []


def test_modules_are_imported_by_name_only_where_that_hides_no_circle():
    """A package loads its own modules so, and the top layers and `load_model` load what lies below them."""
    allowed = {"mtlm.api", "mtlm.io.models", "mtlm.moved"}
    by_name = [module for module, file in MODULES.items() if "import_module" in file.read_text(encoding="utf-8")]
    leaves = [module for module in by_name if MODULES[module].name != "__init__.py"]
    assert {module for module in leaves if layer_of(MODULES[module]) != "cli"} <= allowed


def test_transcription_needs_no_simulator_and_no_training():
    systems = ", ".join(f"mtlm.systems.{system}" for system in SYSTEMS)
    loaded = loaded_after(f"import {systems}; from mtlm.pipelines import *")
    assert "mtlm.pipelines.lead_sheet" in loaded
    assert loaded.isdisjoint({"mtlm.simulation", "mtlm.training", "mtlm.datasets"})


def test_imports_point_down():
    upward = [
        (str(file.relative_to(PACKAGE)), layer)
        for file in FILES
        for layer in layers_imported(file)
        if LAYERS.index(layer) < LAYERS.index(layer_of(file))
    ]
    assert upward == []


def test_inference_knows_no_music():
    assert [file.name for file in FILES if layer_of(file) == "inference" and "music" in layers_imported(file)] == []


@pytest.mark.parametrize(("library", "layer"), [("hydra", "cli"), ("omegaconf", "cli"), ("torchaudio", "features")])
def test_a_library_stays_in_its_layer(library, layer):
    assert {layer_of(file) for file in FILES if any(name.split(".")[0] == library for name in imports(file))} == {layer}


def test_features_know_no_model():
    models = {"language", "observation", "networks"}
    assert [file.name for file in FILES if layer_of(file) == "features" and models & layers_imported(file)] == []


def test_no_module_imports_a_private_name_of_another():
    names = ((file, name) for file in FILES for name in imports(file) if name.startswith("mtlm."))
    assert [(file.name, name) for file, name in names if re.search(r"\._[^_]", name)] == []


def test_a_class_name_means_one_thing():
    trees = (ast.parse(file.read_text(encoding="utf-8")) for file in FILES)
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    # Each of these was released in two packages.
    assert {name for name, count in names.items() if count > 1 and name[0] != "_"} <= {"MelodyModel", "Singer"}


def test_nothing_is_unpickled():
    unsafe = ("pickle", "torch.load", "dill", "joblib")
    assert [file.name for file in FILES if any(name.startswith(unsafe) for name in imports(file))] == []
    assert [file.name for file in FILES if "torch.load(" in file.read_text(encoding="utf-8")] == []


def test_every_package_lists_its_public_names():
    for file in PACKAGE.rglob("__init__.py"):
        package = importlib.import_module(".".join(file.parent.relative_to(PACKAGE.parent).parts))
        assert [name for name in package.__all__ if not hasattr(package, name)] == [], package.__name__


def loaded_after(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return set(done.stderr.split())


@pytest.mark.parametrize("arguments", [["--help"], ["voice", "--help"], ["run", "--help"]])
def test_help_does_not_wait_for_torch(arguments):
    loaded = loaded_after(f"from mtlm.cli import main; main({arguments})")
    assert "mtlm.cli" in loaded
    assert "torch" not in loaded


def test_importing_loads_no_plotting_notation_or_config_library():
    systems = ", ".join(f"mtlm.systems.{system}" for system in importlib.import_module("mtlm.systems").SYSTEMS)
    loaded = loaded_after(f"import mtlm, mtlm.api, {systems}; from mtlm.pipelines import *")
    assert "torch" in loaded
    assert loaded.isdisjoint({"matplotlib", "music21", "verovio", "hydra"})


def test_pyro_loads_on_a_torch_without_torchscript():
    code = "import torch; vars(torch.jit).pop('script', 0); from mtlm.inference import Dirichlet; print(dir(torch.jit))"
    names = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "'is_scripting'" in names and "'script'" not in names
