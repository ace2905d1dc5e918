"""The examples in the README, the docs and the docstrings run, and public calls are documented."""

import doctest
import inspect
import re
import shutil
import warnings
from functools import cached_property
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import recsurv_sm as rs

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "recsurv_sm").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
# A result's file format is internal, and the API page leaves these out.
INTERNAL_METHODS = {"to_state", "from_state"}
# Classes that users receive or imitate, and do not construct.
NOT_CALLED = re.compile(r"(Results|Error|Warning|Imputer|FitCheck|RegressionTable)$")


@pytest.fixture
def as_a_reader(tmp_path, monkeypatch):
    """An empty folder, no screen, and warnings to the user that do not stop an example."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    warnings.simplefilter("ignore", UserWarning)  # pytest restores the filters.
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, as_a_reader, tmp_path):
    for workbook in (ROOT / "docs" / "data").glob("*.xlsx"):
        shutil.copy(workbook, tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        # Padding gives a failure the page's own line numbers.
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        exec(compile(code, str(page), "exec"), namespace)


@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_print_what_they_show(module, as_a_reader):
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    # An example starts with no names, so it must show its imports.
    for example in doctest.DocTestFinder().find(import_module(module), globs={}):
        runner.run(example, out=report.append)
    assert runner.tries > 0
    assert not runner.failures, "".join(report)


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("recsurv_sm")


def is_property(thing):
    return isinstance(thing, property | cached_property)


def public_objects():
    """Each public function and class, and the methods and properties that we wrote for a class."""
    names = {name: getattr(rs, name) for name in rs.__all__}
    names |= {f"plots.{name}": getattr(rs.plots, name) for name in rs.plots.__all__}
    for name, thing in names.items():
        if inspect.isfunction(thing) or inspect.isclass(thing):
            yield name, thing
        for attribute in dir(thing) if inspect.isclass(thing) else ():
            if attribute.startswith("_") or attribute in INTERNAL_METHODS:
                continue
            member = inspect.getattr_static(thing, attribute, None)
            function = member
            for wrapped in ("fget", "func", "__func__"):
                function = getattr(function, wrapped, function)
            if inspect.isfunction(function) and is_ours(function):
                yield f"{name}.{attribute}", member if is_property(member) else function


def documented_names(docstring):
    """The names that head the entries of a NumPy-style docstring's lists of parameters."""
    sections = re.split(r"^(\w[\w ]*)\n-{3,}$", docstring, flags=re.MULTILINE)
    names = set()
    for title, text in zip(sections[1::2], sections[2::2], strict=True):
        if title in ("Parameters", "Other Parameters", "Attributes"):
            for head in re.findall(r"^\S[^:\n]*", text, re.MULTILINE):
                names.update(re.findall(r"\w+", head))
    return names


def undocumented(name, thing):
    """What a docstring lacks."""
    if not thing.__doc__ or thing.__doc__.startswith(f"{name}("):  # A dataclass writes the latter.
        return ["a docstring"]
    if is_property(thing) or NOT_CALLED.search(name):
        return []
    if thing.__qualname__.startswith("unavailable."):  # A parent's method, which only refuses.
        return []
    parameters = [
        each for each in inspect.signature(thing).parameters if each not in ("self", "cls")
    ]
    documented = documented_names(inspect.cleandoc(thing.__doc__))
    return [parameter for parameter in parameters if parameter not in documented]


def test_every_public_call_has_a_docstring_that_names_its_parameters():
    lacking = {name: undocumented(name, thing) for name, thing in public_objects()}
    assert {"coxph", "plots.forest", "RecurrentPHRegResults.predict_survival"} <= set(lacking)
    assert {name: what for name, what in lacking.items() if what} == {}


def test_a_parameter_that_is_only_mentioned_in_prose_is_undocumented():
    def fit(formula, data, ties, alpha):
        """Fit with ``ties``.

        Parameters
        ----------
        formula, data : str, table
            See alpha.
        """

    assert undocumented("fit", fit) == ["ties", "alpha"]
