"""Word and PDF files give each word once, and whole."""

from io import BytesIO

import docx
import pypdf
import pytest
import troubles
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls

import bcvomics as bcv

SPACES = nsdecls("w") + ' xmlns:mc="http://schemas.openxmlformats.org/markup-compatibility/2006"'


def run(*pieces):
    return "<w:r>" + "".join(each if each[0] == "<" else f"<w:t>{each}</w:t>" for each in pieces) + "</w:r>"


def words_of(paragraph, folder):
    document = docx.Document()
    document.element.body.insert(0, parse_xml(f"<w:p {SPACES}>{paragraph}</w:p>"))
    document.save(folder / "a.docx")
    return bcv.text.read_corpus(folder)["text"].iloc[0].split()


BOX = f"<w:txbxContent><w:p>{run('boxed')}</w:p></w:txbxContent>"
DRAWN = (
    f'<mc:AlternateContent><mc:Choice Requires="wps"><w:drawing>{BOX}</w:drawing></mc:Choice>'
    f"<mc:Fallback><w:pict>{BOX}</w:pict></mc:Fallback></mc:AlternateContent>"
)
PARAGRAPHS = {
    "text box": (run("an", DRAWN, "chor"), "anchor boxed"),
    "old text box": (run(f"<w:pict>{BOX}</w:pict>", "after"), "after boxed"),
    "move": (
        f"<w:moveFrom>{run('moved ')}</w:moveFrom>{run('stays ')}<w:moveTo>{run('moved')}</w:moveTo>",
        "stays moved",
    ),
    "deletion": (f"{run('to')}<w:del>{run('<w:tab/>', DRAWN)}</w:del><w:ins>{run('day')}</w:ins>", "today"),
    "page break": (run("one", '<w:br w:type="page"/>', "two"), "one two"),
    "symbol": (run("cause", '<w:sym w:font="Wingdings" w:char="F0E0"/>', "effect"), "cause effect"),
    "soft hyphen": (run("hy", "<w:softHyphen/>", "phen"), "hyphen"),
    "reading aid": (run(f"<w:ruby><w:rt>{run('yama')}</w:rt><w:rubyBase>{run('山')}</w:rubyBase></w:ruby>"), "山"),
    "link": (f"{run('see ')}<w:hyperlink>{run('here')}</w:hyperlink>", "see here"),
}


@pytest.mark.parametrize("name", PARAGRAPHS)
def test_a_word_file_is_read_as_it_is_shown(tmp_path, name):
    paragraph, shown = PARAGRAPHS[name]
    assert words_of(paragraph, tmp_path) == shown.split()


@pytest.mark.parametrize("tag", ["noBreakHyphen", "cr", "ptab", "tab", "br"])
def test_words_are_parted_as_python_docx_parts_them(tmp_path, tag):
    words = words_of(run("well", f"<w:{tag}/>", "known"), tmp_path)
    assert words == docx.Document(tmp_path / "a.docx").paragraphs[0].text.split() != ["wellknown"]


def encrypted(password, algorithm):
    writer = pypdf.PdfWriter(clone_from=BytesIO(troubles.pdf(["guarded words"])))
    writer.encrypt(password, "owner", algorithm=algorithm)
    writer.write(file := BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("algorithm", ["RC4-128", "AES-128", "AES-256"])
def test_an_encrypted_pdf_is_read_unless_it_takes_a_password(tmp_path, algorithm):
    (tmp_path / "open.pdf").write_bytes(encrypted("", algorithm))
    (tmp_path / "locked.pdf").write_bytes(encrypted("secret", algorithm))
    with pytest.warns(bcv.BCVWarning, match="locked by a password: 'locked.pdf'"):
        assert bcv.text.read_corpus(tmp_path)["text"].to_dict() == {"open.pdf": "guarded words"}


def test_a_missing_library_is_not_taken_for_damage(tmp_path, monkeypatch):
    def without_the_library(file):
        raise pypdf.errors.DependencyError("cryptography is required for AES algorithm")

    (tmp_path / "open.pdf").write_bytes(encrypted("", "AES-128"))
    monkeypatch.setattr(pypdf, "PdfReader", without_the_library)
    with pytest.raises(ValueError, match=r"open\.pdf.*cryptography.*pip install 'bcvomics\[formats\]'"):
        bcv.text.read_corpus(tmp_path)
