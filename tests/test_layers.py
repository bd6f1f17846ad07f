import ast

import pytest
from cases import ROOT

import otuq

PACKAGE = ROOT / "otuq"
LAYERS = {
    "_base": -9,
    "inputs": -8,
    "runs": -7,
    "models": -6,
    "exact": -5,
    "propagation": -4,
    "tolerancing": -3,
    "sensitivity": -2,
    "surrogates": -1,
    "reliability": 0,
    "monotone": 1,
    "laws": 3,
    "wilks": 3,
    # The package itself hands out every workflow.
    "": 4,
    "study": 5,
    "cli": 6,
    "__main__": 7,
}


def layers_imported(source):
    """Wherever an import stands and however it is written; a relative one counts as outside every layer."""
    modules = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level:
            modules.add("otuq.relative")
        elif isinstance(node, ast.ImportFrom) and node.module == "otuq":
            modules |= {f"otuq.{alias.name}" if alias.name in LAYERS else "otuq" for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            modules.add(node.module)
    return {f"{name}.".split(".")[1] for name in modules if name.split(".")[0] == "otuq"}


@pytest.mark.parametrize("layer", [name for name in LAYERS if name])
def test_imports_point_downwards(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    below = {name for name, height in LAYERS.items() if height < LAYERS[layer]} | {layer}
    upwards = {file.name: layers_imported(file.read_text(encoding="utf-8")) - below for file in files}
    assert upwards
    assert {name: layers for name, layers in upwards.items() if layers} == {}


def test_every_way_of_importing_is_seen():
    source = (
        "import otuq.cli\nfrom otuq import form, laws\nfrom . import x\ndef f():\n from otuq.study.plan import Step"
    )
    assert layers_imported(source) == {"cli", "", "laws", "relative", "study"}


def test_every_module_has_a_layer_and_no_folder_hides_a_function():
    there = {path.stem for path in PACKAGE.iterdir() if path.suffix == ".py" or (path / "__init__.py").exists()}
    assert there - {"__init__"} == set(LAYERS) - {""}
    assert there & set(otuq.__all__) == {"laws", "wilks"}
