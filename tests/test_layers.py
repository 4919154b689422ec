import ast
import re

from helpers import ROOT

from ddadagrad.methods.settings import OPTION_NAMES

PACKAGE = ROOT / "ddadagrad"
# Those on one line are peers, and do not import each other.
LAYERS = """cli
scaling
interop
api
gallery
io
fem learning algebraic
forms
mesh
solver
subspaces
methods
steps
core
direct
sparse
parallel simd
jit
arrays errors"""
DEPTHS = {name: k for k, line in enumerate(LAYERS.splitlines()) for name in line.split()}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom | ast.Import):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in node.names:
                if used := re.match(r"ddadagrad\.([a-z]\w*)", prefix + name.name):
                    yield used[1]


def test_imports_point_down():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*")):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for used in imported(path):
            assert used == home or DEPTHS[used] > DEPTHS[home], (path, used)


def test_only_the_methods_ask_which_step_was_chosen():
    asking = {
        path.relative_to(PACKAGE).parts[0]
        for path in PACKAGE.rglob("*.py")
        if re.search(r"[sS]ettings\.step\b", path.read_text())
    }
    assert asking == {"methods"}


def test_the_tests_and_the_manual_follow_the_folders():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    tested = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert tested == folders | {"checked"}
    text = (ROOT / "docs" / "architecture.md").read_text()
    assert [name for name in folders if f"`{name}/`" not in text] == []


def test_the_manual_names_every_option_and_its_links_resolve():
    text = (ROOT / "docs" / "options.md").read_text()
    assert [name for name in OPTION_NAMES if f"`{name}`" not in text] == []
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
