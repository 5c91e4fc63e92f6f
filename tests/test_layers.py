"""Imports point one way. docs/architecture.md explains the order."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import networkx as nx
import pytest

PACKAGE = Path(__file__).parents[1] / "torch_dcdgd"
LAYERS = [
    {"__main__"},
    {"cli", "lightning", "transformers", "baselines"},
    {"__init__"},
    {"simulation"},
    {"optimizer"},
    {"checkpoint"},
    {"environment", "ddp", "membership"},
    {"gossip"},
    {"settings"},
    {"weights", "compressors", "theory", "stability", "recipe"},
    {"transport", "topology"},
    {"kernels", "devices", "stats", "errors", "logs"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
STRANGERS = [
    ("compressors", "transport"),
    ("compressors", "topology"),
    ("gossip", "transport.gloo"),
    ("membership", "transport.gloo"),
]


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


MODULES = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    """The package's own modules that it imports, inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names = [f"{base}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            parent = name.rpartition(".")[0]
            candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
            found = next((candidate for candidate in candidates if candidate in MODULES), module)
            if found != module:
                yield found


IMPORTS = [(module, target) for module in MODULES for target in imports_of(module)]


def part_of(module):
    return module.split(".")[1]


def test_every_part_has_a_layer():
    assert set(map(part_of, MODULES)) == set(DEPTH)


def test_parts_import_only_lower_layers():
    crossings = [(a, b) for a, b in IMPORTS if part_of(a) != part_of(b)]
    assert len(crossings) > 50
    assert [(a, b) for a, b in crossings if DEPTH[part_of(a)] >= DEPTH[part_of(b)]] == []


def test_no_modules_import_each_other_in_a_circle():
    assert list(nx.simple_cycles(nx.DiGraph(IMPORTS))) == []


@pytest.mark.parametrize(("part", "stranger"), STRANGERS)
def test_a_part_knows_nothing_of_its_strangers(part, stranger):
    known = {target for module, target in IMPORTS if part_of(module) == part}
    assert [name for name in known if name.startswith(f"torch_dcdgd.{stranger}.")] == []
