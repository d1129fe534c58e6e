import pytest
from hypothesis import given
from hypothesis import strategies as st

from reach.errors import InputError, ProblemError
from reach.io.text import decode_text

TEXT = 'name = "côte 山 🚗"\n\nx = 1\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
def test_every_way_of_saving_gives_the_same_text(encoding, mark, ending):
    assert decode_text((mark + TEXT.replace("\n", ending)).encode(encoding), "a.toml") == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["", "1", "1\n", "# 山の車の制御器を検証する問題\nx = 1\n"])
def test_short_and_mostly_foreign_texts_need_no_mark(encoding, text):
    assert decode_text(text.encode(encoding), "a") == text


@pytest.mark.parametrize("line", ['name = "côte"', 'name = "#1 côte"', r'name = "\" # côte"', "côte = 1 # x"])
def test_a_code_page_is_named_with_its_line(line):
    with pytest.raises(ProblemError, match=r"a.toml: line 2: the byte 0xF4 .*code page.*UTF-8"):
        decode_text(f"x = 1\r\n{line}\r\n".encode("cp1252"), "a.toml", ProblemError)


def test_a_code_page_does_not_matter_in_a_comment():
    assert decode_text('a = "b" # côte\n'.encode("cp1252"), "a") == 'a = "b" # c\ufffdte\n'
    assert decode_text(b"// \xe9\n1", "a", comment="//") == "// \ufffd\n1"
    with pytest.raises(InputError, match="code page"):
        decode_text(b"# \xe9", "a", comment=None)


def test_cut_and_binary_files_are_refused():
    with pytest.raises(InputError, match=r"UTF-16.*cut short"):
        decode_text(TEXT.encode("utf-16")[:-1], "a")
    with pytest.raises(InputError, match="not a text file"):
        decode_text(bytes(range(256)), "a")


@given(st.binary())
def test_any_bytes_give_clean_text_or_our_error(data):
    try:
        text = decode_text(data, "a")
    except InputError as error:
        assert error.file == "a"
    else:
        assert not {13, 0} & set(text.encode())
