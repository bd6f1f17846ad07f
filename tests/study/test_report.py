import base64
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from cases import ROOT

from otuq.cli import main

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)> {{ 7 * 7 }} $\\frac$ & 水"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, tag, attribute):
        return [attributes.get(attribute) for name, attributes in self.tags if name == tag]


@pytest.fixture(scope="module")
def flood_report(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "flood.html"
    assert main(["run", str(ROOT / "recipes" / "flood.toml"), "--report", str(path)]) == 0
    return path


@pytest.mark.integration
def test_the_report_is_whole_in_one_file_with_the_answers_first(flood_report):
    source = flood_report.read_text(encoding="utf-8")
    page = Page(source)
    assert page.values("section", "id") == ["answers", "inputs", "model", *(f"step-{i}" for i in range(1, 8)), "record"]
    assert [address[:19] for address in page.values("img", "src")] == ["data:image/svg+xml;"] * (8 + 7)
    assert not re.search(r"https?:|url\(|@import|<script|<link", re.sub(r'"data:[^"]*"', "", source))
    for fact in ("The seed is 1", "OpenTURNS 1.2", "2,000,000", "Q (m³/s)", "yearly peak flow"):
        assert fact in page.text


def test_users_text_stays_text_and_warnings_come_before_the_inputs(tmp_path):
    text = json.dumps(HOSTILE)
    (tmp_path / "beam.py").write_text(f"def f(x):\n    assert x[0] < 2, {text}\n    return {{{text} + '!': x[0] ** 2}}")
    (tmp_path / "study.toml").write_text(
        f"title = {text}\ndescription = {text}\nseed = 0\n"
        f'[inputs]\n{text} = {{ law = "normal", mean = 0, sd = 1, unit = {text}, description = {text} }}\n'
        f'[model]\npython = "beam.py:f"\non_failure = "skip"\n'
        f'[[step]]\ndo = "propagate"\ntitle = {text}\n'
        f'[[step]]\ndo = "correlations"\noutput = {json.dumps(HOSTILE + "!")}\n'
    )
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    page = Page((tmp_path / "study.html").read_text(encoding="utf-8"))
    assert page.values("section", "id")[:3] == ["answers", "warnings", "inputs"]
    assert not page.values("script", "src")
    assert page.text.count(HOSTILE) >= 8
    assert len(page.values("img", "src")) == 3
    for address in page.values("img", "src"):
        picture = ElementTree.fromstring(base64.b64decode(address.partition(",")[2]))
        assert HOSTILE in "".join(picture.itertext())


# The report forbids scripts, so a page around it takes the measurements.
PROBE = """<iframe src="flood.html" style="width: {width}px; height: 900px" onload="
  const page = this.contentDocument, root = page.documentElement;
  document.body.textContent = 'MEASURED' + JSON.stringify({{
    drawn: [...page.images].map(image => image.naturalWidth > 0 && image.width > 100),
    overflow: root.scrollWidth - root.clientWidth,
    answers: page.getElementById('answers').getBoundingClientRect().top,
  }}) + 'MEASURED'"></iframe>"""


@pytest.mark.skipif(CHROMIUM is None and not os.environ.get("CI"), reason="Chromium is not installed")
@pytest.mark.integration
def test_chromium_draws_every_picture_at_any_width_and_prints_the_report(flood_report, tmp_path):
    def chromium(*arguments):
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-first-run"]
        as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        program = [CHROMIUM, "--headless", "--disable-gpu", "--disable-quic", f"--user-data-dir={tmp_path}"]
        return subprocess.run(
            [*program, *quiet, *as_root, *arguments], capture_output=True, timeout=120, check=True
        ).stdout

    for width in (400, 1200):
        probe = flood_report.with_name("probe.html")
        probe.write_text(PROBE.format(width=width))
        seen = json.loads(
            chromium("--allow-file-access-from-files", "--dump-dom", probe.as_uri()).split(b"MEASURED")[1]
        )
        assert (seen["drawn"], seen["overflow"]) == ([True] * 15, 0)
        assert 0 < seen["answers"] < 450
    chromium(f"--print-to-pdf={tmp_path / 'flood.pdf'}", flood_report.as_uri())
    assert 2 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "flood.pdf").read_bytes())) <= 8
