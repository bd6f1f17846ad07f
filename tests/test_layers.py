import ast

import pytest
from cases import ROOT

LAYERS = {
    "core": 0,
    "surrogates": 1,
    "propagation": 2,
    "reliability": 2,
    "monotone": 2,
    "sensitivity": 2,
    "exact": 2,
    "laws": 3,
    "wilks": 3,
    "study": 4,
    "cli": 5,
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    files = [*(ROOT / "otuq" / layer).rglob("*.py"), *(ROOT / "otuq").glob(f"{layer}.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))]
    used = {
        node.module.split(".")[1]
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith("otuq.")
    }
    assert files
    assert not {name for name in used - {layer} if LAYERS[name] >= LAYERS[layer]}
