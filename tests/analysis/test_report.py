import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import jaxmsp as msp
from jaxmsp.cli import main

NAME = '<script>"湖" & $a_$ -->\x1b'
SHOWN = NAME.replace("\x1b", "\\x1b")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.pictures = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "img":
            drawing = base64.b64decode(dict(attributes)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.pictures.append("".join(ElementTree.fromstring(drawing).itertext()))

    def handle_data(self, data):
        self.text += data


def lake(graph):
    def build(stage, t):
        level, gas = stage.state(NAME, initial=70, lower=0, upper=120), stage.variable("gas", lower=0)
        rain = stage.random("rain", msp.Discrete([10, 90] if t else [45]))
        stage.constraint(level.outgoing <= level.incoming + rain + gas - 80)
        stage.cost((20 + t) * gas)

    return msp.Model(graph, build, name=NAME)


def test_names_stay_text_in_the_page_its_pictures_and_a_notebook():
    result = msp.solve(lake(msp.LinearGraph(3)), backend="highs")
    test = msp.backtest(result.policy, {"rain": [[45, 5, 70], [45, 60, 60]]})
    msp.write_report(result, "a.html", backtest=test, paths=20)
    page, cell = Page(Path("a.html").read_text("utf-8")), Page(result._repr_html_())
    assert "script" not in page.tags | cell.tags
    assert all(words in page.text for words in (f"{SHOWN}: optimal", "Gap", "rolling forecast"))
    assert len(page.pictures) == 4
    assert SHOWN in page.pictures[1]
    assert SHOWN in cell.text
    assert SHOWN in str(result)


@pytest.mark.filterwarnings("ignore:The policy has no cuts")
def test_a_cycles_totals_say_where_they_end():
    result = msp.solve(lake(msp.LinearGraph(2, 0.5, loop=0)), iterations=2, backend="highs")
    msp.write_report(result, "a.html", paths=2, names=["gas"])
    assert "first 24 stages only" in Page(Path("a.html").read_text("utf-8")).text


def test_the_command_reports_without_a_policy_and_checks_its_file_first(capsys):
    command = ["solve", "example:newsvendor", "--method", "extensive", "--report"]
    assert main([*command, "missing/a.html"]) == 2
    assert capsys.readouterr().out == ""
    assert main([*command, "a.html"]) == 0
    assert "newsvendor: optimal" in Page(Path("a.html").read_text("utf-8")).text
