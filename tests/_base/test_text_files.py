from pathlib import Path

import pytest
from code_cases import posix_only

import otuq as uq
from otuq._base.files import check_writable, decode

TEXTS = [
    "T = 29.0°C\n",
    "Δp = -44.45223 MPa\n",
    "tol\n±0.1\n",
    "coût €\tS\n4\t-2.5\n9\t1e-05\n",
    "Größe;σ [µm]\n" + "1,5;2,5\n" * 2000,
    "x,S\n" + "1.5,2.5\n" * 2000 + "# arrêté\n",
]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("text", TEXTS, ids=range(len(TEXTS)))
def test_a_text_in_unicode_comes_back_however_short(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("rows", [1, 3, 2000])
@pytest.mark.parametrize("header", ["débit;coût €", "Größe;Maß", "T [°C];ép. – µm"])
def test_a_table_in_windows_1252_comes_back(header, rows):
    text = f"{header}\n" + "1,5;2,5\n" * rows
    assert decode(text.encode("cp1252")) == text


@pytest.mark.parametrize(
    "stray", [b"\0", b"\0" * 4096, b"\xff", b"\x81", b"\x9d\xe9", b"\x1b[31m!\x1b[0m"], ids=range(6)
)
@pytest.mark.parametrize("lines", [0, 300])
@posix_only
@pytest.mark.usefixtures("here")
def test_a_log_with_stray_bytes_stays_readable(stray, lines):
    Path("log").write_bytes(b"iteration done\n" * lines + b"stress = 1.5" + stray + b"\n")
    pattern = r"stress = (\S+)" if b"\0" in stray else r"stress = ([\d.]+)"
    assert uq.ExternalCode("cat log", files="log", outputs={"S": pattern})() == {"S": 1.5}


DECK = "* essai n°3\r\nE = {E}\r\n"


@pytest.mark.parametrize(
    "saved",
    [
        *(lambda text, name=name: text.encode(name) for name in ("utf-8-sig", "utf-16-le", "utf-16-be", "cp850")),
        *(lambda text, name=name: f"\ufeff{text}".encode(name) for name in ("utf-16-le", "utf-32-le")),
        lambda text: f"* 温度\r\n{text}".encode("shift_jis"),
        lambda text: bytes(range(128, 256)) + b"\0" + text.encode(),
    ],
)
@pytest.mark.usefixtures("here")
@posix_only
def test_a_deck_keeps_every_byte_around_its_placeholders(saved):
    Path("deck.tpl").write_bytes(saved(DECK))
    seen = []
    uq.ExternalCode("true", "deck.tpl", lambda folder: seen.append((folder / "deck").read_bytes()) or 0)(E=2)
    assert seen == [saved(DECK.replace("{E}", "2.0"))]


def test_a_writable_file_in_a_read_only_folder_is_refused_before_the_work(tmp_path, monkeypatch):
    report = tmp_path / "report.html"
    report.write_text("old")
    # The permissions of a folder do not bind root, who may run these tests.
    monkeypatch.setattr("os.access", lambda path, mode: path != tmp_path.resolve())
    with pytest.raises(uq.InputError, match="permission denied in its folder"):
        check_writable(report)
