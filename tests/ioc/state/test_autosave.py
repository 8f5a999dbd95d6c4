import pytest

from ioc.state import autosave
from ioc.state.store import Saved

SAV = """# autosave R5.0\tAutomatically generated
! 1 channel(s) not connected - or not all gets were successful
X{a:1}m.DVAL -1.5
X{a:1}m.DESC slit  °µ
X{a:1}m.DIR 1
X{a:1}m.RDBL 
X{a:1}m.HVEL 0
#X{a:1}m.FOFF Search Issued
X{a:1}m.PINI 0
X:shutter.VAL 1
X:table @array@ { "1" "2" }
<END>
"""  # noqa: W291


def sorted_from(tmp_path, data, axes=None):
    path = tmp_path / "a.sav"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return autosave.sort_entries(autosave.read_entries([path]), axes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    found = sorted_from(tmp_path, SAV.replace("\n", newline).encode(encoding))
    fields = {"DVAL": -1.5, "DESC": "slit  °µ", "DIR": 1, "RDBL": "", "HVEL": 0}
    assert found.fields == {"X{a:1}m": fields}
    assert found.unused == ["X{a:1}m.PINI", "X:shutter.VAL", "X:table"]


@pytest.mark.parametrize("text", ["", SAV.replace("<END>\n", ""), SAV + "m.OFF 1\n", SAV[:-3]])
def test_a_file_with_no_end_is_truncated(tmp_path, text):
    with pytest.raises(autosave.AutosaveError, match=r"a\.sav: .* truncated"):
        sorted_from(tmp_path, text)


def test_every_bad_value_is_reported_with_its_line(tmp_path):
    with pytest.raises(autosave.AutosaveError) as caught:
        sorted_from(tmp_path, "m.DVAL 1,5\nm.MRES 0\nm.DIR 7\nm.OFF nan\nm.DVAL inf\n<END>")
    lines = str(caught.value).splitlines()
    assert [line.split(": ")[0][-7:] for line in lines] == [f"a.sav:{n}" for n in range(1, 6)]
    assert "the decimal mark is a point" in lines[0]


def test_an_alias_leads_to_its_axis(tmp_path):
    found = sorted_from(tmp_path, "x.OFF 1\ny.OFF 2\n<END>", {"x": "m1"})
    assert (found.fields, found.unused) == ({"m1": {"OFF": 1}}, ["y.OFF"])


def test_derived_fields_become_the_ones_that_are_saved():
    fields = {"DIR": 1, "OFF": 1.0, "HLM": 3.0, "LLM": -4.0, "VAL": 0.5, "UREV": 4.0, "S": 2.0}
    saved = autosave.merged(Saved(), fields | {"HVEL": 0.0}, {"SREV": 400})
    values = {name: setting.value for name, setting in saved.settings.items()}
    assert values == {"DIR": 1, "OFF": 1, "MRES": 0.01, "VELO": 8, "DLLM": -2, "DHLM": 5}
    assert saved.imported_dial == 0.5


@pytest.mark.parametrize(
    "text", ["a\nb", "\x1b[2Jf", "\r", " µm ", "a\\n", "\\", "\ufeff\x85\u2028", "\t", "\x7f\x1a"]
)
def test_any_text_comes_back_from_an_export(tmp_path, text):
    exported = autosave.export({"m": {"EGU": text, "OFF": 1.5}}, [f"m: {text}"])
    assert all(line.isprintable() for line in exported.split("\n")[1:])
    assert sorted_from(tmp_path, exported).fields == {"m": {"EGU": text, "OFF": 1.5}}


@pytest.mark.parametrize(
    ("heading", "written", "text"),
    [
        ("Automatically generated", r"\302\265m", "µm"),
        ("Automatically generated", r"\xb0 \"a\" \'b\' c\\d", "° \"a\" 'b' c\\d"),
        ("Exported by motorioc - 261201-120000", r"in\between", r"in\between"),
    ],
)
def test_escapes_are_read_as_their_writer_meant_them(tmp_path, heading, written, text):
    sav = f"# autosave R5.3\t{heading}\nm.OFF 0\nm.DESC {written}\n<END>\n"
    assert sorted_from(tmp_path, sav).fields["m"]["DESC"] == text


def test_a_saved_able_switches_its_axis_unless_the_site_keeps_that_record():
    lines = {"a_able.VAL": "1", "b_able": "0", "c_able.VAL": "1", "a_able.DESC": "x", "d_able": "1"}
    entries = [autosave.Entry(pv, text, "a.sav:1") for pv, text in lines.items()]
    found = autosave.sort_entries(entries, {name: name for name in "abc"}, without_able={"c"})
    assert found.fields == {"a": {"DISP": 1, "DISA": 1}, "b": {"DISP": 0, "DISA": 0}}
    assert found.unused == ["c_able.VAL", "a_able.DESC", "d_able"]
    with pytest.raises(autosave.AutosaveError, match="'2' is neither 0 nor 1"):
        autosave.sort_entries([autosave.Entry("a_able", "2", "a.sav:1")], {"a": "a"})
