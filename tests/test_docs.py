import re
import runpy
from pathlib import Path

import pytest

from agents.runtime.registry import registered

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
DIAGRAMS = runpy.run_path(str(ROOT / "docs" / "make_diagrams.py"))


def test_the_settings_reference_is_current():
    script = runpy.run_path(str(ROOT / "docs" / "make_settings.py"))
    assert script["page"]() == script["PAGE"].read_text("utf-8"), "run python docs/make_settings.py"


def test_the_settings_reference_has_distinct_headings_and_lists_choices():
    page = (ROOT / "docs" / "settings.md").read_text("utf-8")
    headings = re.findall(r"^#+ .*", page, re.MULTILINE)
    assert len(set(headings)) == len(headings)
    assert re.search(r"\| `stamps` \|.*One of `start`, `end`", page)
    assert not re.search("[\u03b1-\u03c9]", page), "say in words what a paper's Greek letter stands for"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", DIAGRAMS["PAGES"], ids=lambda page: page.name)
def test_the_sequence_diagrams_are_those_of_a_real_run(page):
    assert "sequenceDiagram" in page.read_text("utf-8")
    assert DIAGRAMS["redrawn"](page) == page.read_text("utf-8"), "run python docs/make_diagrams.py"


def test_every_mechanism_that_sends_messages_has_a_diagram():
    drawn = {place[2] for page in DIAGRAMS["PAGES"] for place in DIAGRAMS["PLACE"].finditer(page.read_text("utf-8"))}
    built_in = {name for name, mechanism in registered("mechanism").items() if mechanism.is_built_in()}
    assert built_in - drawn == {"none", "uncontrolled", "fixed-swap"}  # The last shares the diagram of `swap`.


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_source_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:agents|markets|grid|scenarios|decongest|tests)/[\w/.-]*)`", page.read_text("utf-8"))
    assert [name for name in named if "NAME" not in name and not (ROOT / name).exists()] == []


def test_every_work_that_is_cited_has_a_reference():
    texts = [path.read_text("utf-8") for path in (*PAGES, *ROOT.glob("[amgs]*/**/*.py"))]
    cited = {each for text in texts for each in re.findall(r"([A-Z][a-z]+) et al\.\s+\(?(\d{4})", text)}
    references = (ROOT / "docs" / "references.md").read_text("utf-8")
    assert len(cited) >= 4
    assert [(author, year) for author, year in cited if f"{author} et al. ({year})" not in references] == []


def test_the_validation_page_names_tests_that_exist():
    tests = "".join(path.name + path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    named = re.findall(r"\btest_\w+", (ROOT / "docs" / "validation.md").read_text("utf-8"))
    assert len(named) > 30
    assert [name for name in named if not re.search(rf"{name}(\(|\.py)", tests)] == []


def test_the_tutorials_strategy_does_what_it_says(simulate, tmp_path):
    source = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text("utf-8"), re.DOTALL)[1]
    (tmp_path / "calm.py").write_text(source)
    settings = {"devices.heat-pump.strategy": "calm", "plugins": [tmp_path / "calm.py"]}
    calm, usual = (simulate("suburb", each, mechanism="none").summary for each in (settings, {}))
    assert calm["overload_kwh"] < usual["overload_kwh"]
    assert calm["energy_cost"] > usual["energy_cost"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_short_forms_are_spelled_out_at_first_use(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`|^    .*?$|^#.*?$", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    for short_form in ("DSO", "LFSA", "EV", "PV", "LV", "MV", "RBTS", "COP", "µCHP", "DLMP", "MILP", "QP"):
        if first_use := re.search(rf"(.)(?<![\w-]){short_form}s?\b", prose, re.DOTALL):
            assert first_use[1] == "(", f"write the words first, and then ({short_form})"
