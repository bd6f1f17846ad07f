"""A deck gets each value as its placeholder says."""

import math
from pathlib import Path

import pytest
from code_cases import INPUTS, Y, posix_only
from hypothesis import given
from hypothesis import strategies as st

import otuq as uq
from otuq.models.external.templates import Placeholder, Template

pytestmark = [posix_only, pytest.mark.usefixtures("here")]


def deck_of(template, values, **options):
    """The bytes that the program finds in its folder."""
    Path("deck.tpl").write_bytes(template if isinstance(template, bytes) else template.encode())
    seen = []
    uq.ExternalCode("true", "deck.tpl", lambda folder: seen.append((folder / "deck").read_bytes()) or 0, **options)(
        **values
    )
    return seen[0]


@pytest.mark.parametrize(
    ("template", "value", "expected"),
    [
        ("{a}", 0.1 + 0.2, "0.30000000000000004"),
        ("{a}", 1e-5, "1.0e-05"),
        ("|{a:12.4E}|", -1234.56, "| -1.2346E+03|"),
        ("|{a:10.2D}|", 1234.56, "|  1.23D+03|"),
        ("|{a:<6.2f}|", 0.5, "|0.50  |"),
        ("|{a:4d}|", 12, "|  12|"),
        ("|{a:8}|", math.pi, "|3.141593|"),
        ("|{a:8}|", -math.pi * 1e-9, "|-3.14e-9|"),
        ("|{a:8}|", 2.1e11, "|  2.1e11|"),
        ("|{a:<8}|", 300, "|300.0   |"),
        ("{{a}} {{b:3d}} ${HOME} ${a} {a}", 2, "{a} {b:3d} ${HOME} ${a} 2.0"),
        (
            'mesh { n {a:d}; } {"k": {"j":{a}}} {1} {} {kind: fine}',
            2,
            'mesh { n 2; } {"k": {"j":2.0}} {1} {} {kind: fine}',
        ),
    ],
)
def test_a_placeholder_is_written_as_its_format_says(template, value, expected):
    assert Template.parse(template, ["a"], ("{", "}")).filled({"a": float(value)}) == expected


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300), st.integers(12, 25))
def test_a_number_survives_its_deck(value, width):
    assert float(Placeholder("a", "").text(value)) == value
    text = Placeholder("a", str(width)).text(value)
    assert len(text) == width
    assert "." in text
    assert float(text) == pytest.approx(value, rel=10.0 ** (8 - min(width, 23)), abs=0)


@pytest.mark.integration
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_deck_keeps_its_encoding_and_its_line_ends(encoding):
    deck = "* Température €\r\nT = {débit max}\r\n"
    assert deck_of(deck.encode(encoding), {"débit max": 2}) == deck.replace("{débit max}", "2.0").encode(encoding)


@pytest.mark.integration
@pytest.mark.parametrize("markers", [("@", "@"), ("<<", ">>"), ("${", "}"), ("{{", "}}")])
def test_other_markers_leave_the_braces_to_the_program(markers):
    template = f".param r={{rr}} {'a'.join(markers)} {'a:4.1f'.join(markers)}"
    assert deck_of(template, {"a": 2}, markers=markers) == b".param r={rr} 2.0  2.0"


@pytest.mark.parametrize(
    ("template", "message"),
    [
        ("{a}\n{bb}", r"deck: line 2: '\{bb\}' is a placeholder for no input. Did you mean 'b'"),
        ("{a} {B}", "Did you mean 'b'"),
        ("{a:12.5q} {b}", "no valid format"),
        ("{a:%12.5e} {b}", "no valid format"),
        ("{a:d} {b}", "takes a whole number"),
        ("{a:6.5f} {b}", "overflows the 6 columns"),
        ("{{a}} ${b}", "stands in no template"),
    ],
)
def test_a_faulty_template_is_refused_before_the_first_run(here, template, message):
    Path("deck").write_text(template)
    model = uq.Model(uq.ExternalCode("true", "deck", Y), on_failure="skip")
    with pytest.raises(uq.InputError, match=message):
        uq.simulate(model, INPUTS, n=3, seed=0)
    assert model.calls == 0


@pytest.mark.integration
def test_a_format_that_is_too_short_for_the_question_warns():
    inputs = uq.Inputs({"a": uq.laws.normal(mean=10, sd=1), "b": uq.laws.normal(mean=1e-3, sd=1e-4)})

    def code(a, b):
        return uq.ExternalCode(f"echo y = {{a:{a}}} {{b:{b}}}", outputs=Y)

    assert not uq.simulate(code(".3f", ".3e"), inputs, n=30, seed=0).warnings
    assert not uq.taylor(code(".12f", ".12e"), inputs).warnings
    with pytest.warns(uq.UQWarning, match=r"\{b:.3f\} rounds so coarsely"):
        uq.simulate(code(".3f", ".3f"), inputs, n=30, seed=0)
    with pytest.warns(uq.UQWarning) as caught:
        uq.taylor(code(".1f", ".12e"), inputs, step=0.01)
    assert any("{a:.1f} rounds" in str(warning.message) for warning in caught)


@pytest.mark.integration
@pytest.mark.parametrize(
    "value", [1.2345678901234567e-05, -0.00012345678901234567, -1.2345678901234567e-100, 0.1 + 0.2]
)
def test_a_number_fits_the_twenty_characters_that_calculix_and_abaqus_read(value):
    cut = deck_of("*ELASTIC\n{E}, 0.3", {"E": value}).split()[1].rstrip(b",")[:20]
    assert float(cut) == pytest.approx(value, rel=1e-12, abs=0)
    assert float(deck_of("{E}", {"E": value})) == value
