import inspect
import re
import shlex
import subprocess
import sys

import pytest
from cases import ROOT

import otuq as uq
from otuq.cli import main
from otuq.study.steps import STEPS, workflow

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text_of(page), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
@pytest.mark.integration
def test_the_examples_of_a_page_run_without_a_warning(page, here):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.integration
def test_the_study_of_the_manual_runs(tmp_path):
    (tmp_path / "study.toml").write_text(blocks("docs/studies.md", "toml")[0], encoding="utf-8")
    assert main(["run", str(tmp_path / "study.toml")]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs.csv", "study.html", "study.toml"]


def test_the_first_commands_of_the_manual_are_those_that_ci_gives_an_installed_copy():
    commands = blocks("docs/index.md", "sh")[0].splitlines()
    assert [command for command in commands if f"bin/{command}" in text_of(".ci/installed")] == commands


@pytest.mark.integration
def test_the_first_command_of_the_readme_writes_its_report(here):
    (here / "recipes").symlink_to(ROOT / "recipes")
    assert main(shlex.split(blocks("README.md", "sh")[0].partition("bin/otuq ")[2])) == 0
    assert (here / "flood.html").exists()


def test_every_link_leads_to_a_file():
    pages = [*PAGES, *(ROOT / "notebooks").rglob("README.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\((?!https:)([^)#]+)", text_of(page))]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_ci_calls_the_test_command_of_the_readme():
    assert blocks("README.md", "sh")[1] in text_of(".ci/run")


def test_the_readme_lists_every_page_and_the_guide_every_method():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text_of("README.md")] == []
    sizing = {"wilks.size", "wilks.rank", "wilks.confidence", "simulate", "chaos.sobol"}
    assert [name for name in STEPS.keys() - sizing if f"`{name}`" not in text_of("docs/methods.md")] == []


@pytest.mark.integration
def test_the_manual_builds_with_a_reference_to_every_public_name(tmp_path):
    built = subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr
    documented = set(re.findall(r'<h\d id="otuq\.(?:\w+\.)*(\w+)"', text_of(tmp_path / "reference.html")))
    results = {inspect.signature(each).return_annotation for each in map(workflow, STEPS)}
    names = {*uq.__all__, *uq.laws.__all__, *uq.wilks.__all__, *(name for name in results if name[0].isupper())}
    assert names - documented == set()
    assert (tmp_path / "recipes" / "flood.toml").exists()
