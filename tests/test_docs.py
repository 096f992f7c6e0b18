"""The manual stays true: its examples run, its links lead somewhere, and its lists are whole."""

import inspect
import re
import shlex
import shutil

import pytest

import torchquat as tq
from scripts.site import reference
from tests.samples import ROOT, photograph
from torchquat._cli.main import main
from torchquat._selection.registry import METHODS
from torchquat._tensor.dispatch import NAMES

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def text(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Python blocks, and the lines of shell blocks that call our command."""
    for language, code in FENCE.findall(text(page)):
        if language == "python":
            yield language, code
        elif language == "sh":
            yield from (("sh", line) for line in code.splitlines() if line.startswith("torchquat "))


def first_cells(name):
    return [line.split("|")[1] for line in text(PAGES[name]).splitlines() if line.startswith("| ")]


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if list(examples(page))])
def test_the_examples_of_a_page_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "holiday").mkdir()
    tq.io.write_image("photo.jpg", photograph())
    tq.io.write_image("holiday/cat.png", photograph("chelsea"))
    shutil.copy(ROOT / "examples" / "walk_jump_wave.bvh", "walk.bvh")
    namespace = {}
    for language, code in examples(PAGES[name]):
        if language == "python":
            exec(code, namespace)
        else:
            assert main(shlex.split(code, comments=True)[1:]) == 0, code


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", text(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/(.*?)\)", "".join(first_cells("README.md")))
    assert {*listed, "README.md"} == set(PAGES)


def test_the_page_of_torch_functions_is_the_dispatch_table():
    listed = re.findall(r"`(.*?)`", "".join(first_cells("torch-functions.md")))
    assert set(listed) == {name for name in NAMES if not name.startswith("_")}


def test_every_selection_method_is_described():
    assert set(re.findall(r'`"(\w+)"`', "".join(first_cells("algorithms.md")))) == set(METHODS)


@pytest.mark.parametrize(
    "module",
    [tq, tq.distributed, tq.fft, tq.io, tq.linalg, tq.metrics, tq.motion, tq.nn, tq.transforms],
    ids=lambda module: module.__name__,
)
def test_every_public_name_has_an_example(module):
    public = {name: getattr(module, name) for name in module.__all__}
    ours = {
        name: value
        for name, value in public.items()
        if callable(value) and inspect.getmodule(value).__name__.startswith("torchquat")
    }
    assert ours and [name for name, value in ours.items() if ">>>" not in value.__doc__] == []


def test_the_site_finds_a_public_name_without_a_docstring(monkeypatch):
    assert reference.undocumented() == []
    monkeypatch.setattr(tq.maxvol, "__doc__", None)
    monkeypatch.setattr(tq.CURResult.reconstruct, "__doc__", None)
    assert {"torchquat.maxvol", "CURResult.reconstruct"} <= set(reference.undocumented())
