import ast
import re

from helpers import ROOT

from ddadagrad.core.settings import OPTION_NAMES

LAYERS = """cli interop api gallery io fem learning algebraic subspaces core parallel simd
jit arrays errors"""


def test_imports_point_down():
    order = LAYERS.split()
    for path in (ROOT / "ddadagrad").rglob("*.py"):
        home = path.relative_to(ROOT / "ddadagrad").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            used = isinstance(node, ast.ImportFrom) and re.match(r"ddadagrad\.(\w+)", node.module)
            if used and home in order:
                assert order.index(used[1]) >= order.index(home), path


def test_the_manual_names_every_option_and_its_links_resolve():
    text = (ROOT / "docs" / "options.md").read_text()
    assert [name for name in OPTION_NAMES if f"`{name}`" not in text] == []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
