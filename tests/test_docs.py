"""Keep the docs true. `python -m tests.test_docs` writes the generated tables again."""

import re
from itertools import groupby

import pytest

from drivers.registry import driver_names, find_driver
from ioc.motor.fields import INERT
from tests.server import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def allowed(parameter):
    if parameter.choices:
        return ", ".join(map(str, parameter.choices))
    if parameter.low is None and parameter.high is None:
        kind = {bool: "true, false", int: "whole number", float: "number", str: "text"}
        return f"{kind[parameter.type]} {parameter.unit}".strip()
    low, high = ("" if end is None else f"{end:.10g}" for end in (parameter.low, parameter.high))
    return f"{low}..{high} {parameter.unit}".strip()


def parameter_table(driver):
    lines = []
    for title, owner in (("controller", driver), ("axis", driver.axis_type)):
        lines += ["", f"| {title} | PV | access | values | default | meaning |", "| --- " * 6 + "|"]
        for p in owner.parameters:
            default = "" if p.default is None else str(p.default)
            default = "required" if p.required else default.lower() if p.type is bool else default
            cells = (f"`{p.name}`", p.pv_name, p.access.value, allowed(p), default, p.help)
            lines.append(f"| {' | '.join(cells)} |")
    return [*lines, "", "[Access](motor-record.md#drivers-parameters) says who may write each."]


def inert_table():
    groups = groupby(INERT, INERT.get)
    rows = [f"| {', '.join(fields)} | {reason} |" for reason, fields in groups]
    return ["", "| fields | why |", "| --- | --- |", *rows]


def generated():
    """Each page with a generated table, and what the page should say."""
    tables = {
        f"{name}.md": ("parameters", parameter_table(find_driver(name))) for name in driver_names()
    }
    for name, (mark, lines) in (tables | {"motor-record.md": ("inert", inert_table())}).items():
        before, _, rest = (DOCS / name).read_text().partition(f"<!-- {mark} -->")
        after = rest[rest.index(f"<!-- /{mark} -->") :]
        yield DOCS / name, "\n".join([f"{before}<!-- {mark} -->", *lines, "", after])


def test_the_generated_tables_are_current():
    stale = [page.name for page, text in generated() if page.read_text() != text]
    assert not stale, "run `python -m tests.test_docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_script_in_the_page_on_drivers_moves_a_motor(capsys):
    script = re.search(
        r"From a script\s+```python\n(.*?)```", (DOCS / "drivers.md").read_text(), re.S
    )[1]
    exec(script, {})
    assert capsys.readouterr().out == "500\n"


if __name__ == "__main__":
    for page, text in generated():
        page.write_text(text)
