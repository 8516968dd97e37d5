"""Text as people save it gives the same numbers as a clean file, or a clear refusal."""

import io
import re
import subprocess
import sys

import numpy as np
import pytest

from zonoreach.data.logs import (
    Layout,
    ReadOptions,
    follow_rows,
    read_history,
    read_log,
    read_plan,
    records,
)
from zonoreach.errors import InputError

CLEAN = "Q1,T1\n1.5,20.25\n-2,1200.5\n3,22\n"
VALUES = [[1.5, 20.25], [-2, 1200.5], [3, 22]]
BODY = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def table(log):
    return [np.hstack([s.inputs, s.outputs]).tolist() for s in log.segments]


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Q1 [%],T1 (°C)\n" + BODY).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligning tabs": "Q1\t\tT1\n1.5\t\t20.25\n-2.00000\t1200.5\n3\t\t22\n",
    "spaces": CLEAN.replace(",", "   "),
    "spaces and units": "Q1 (%) T1 (deg C)\n" + BODY.replace(",", " "),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "grouped digits": EUROPEAN.replace("1200", "1.200"),
    "quoted": '"Q1","T1"\n"1.5","20.25"\n"-2","1,200.5"\n"3","22"\n',
    "quoted decimal commas": 'Q1,T1\n"1,5","20,25"\n-2,"1200,5"\n3,22\n',
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "title and units": "Rig 4, second try\n\nQ1,T1\nW,°C\n" + BODY,
    "long preamble": "".join(f"setting {i},{i}\n" for i in range(30)) + CLEAN,
    "settings in JSON": '{"rig": "A",\n "heaters": ["Q1"]}\n' + CLEAN,
    "comments": "# rig 4\nQ1,T1\n1.5,20.25\n# a remark\n-2,1200.5\n3,22\n",
    "commented names": "# " + CLEAN,
    "commented names and spaces": "% " + CLEAN.replace(",", " "),
    "blank rows": "\nQ1,T1\n\n1.5,20.25\n,\n-2,1200.5\n3,22\n\n\n",
    "footer": CLEAN + "End of log\n",
    "summary": CLEAN + "Total,1242.75\n",
    "case and spaces": " q1 ,t 1\n" + BODY,
    "other spellings": "Q1,T1\n+1.5D0,2.025e1\n−2,1200.5\n3.,２２\n",
    "remarks": 'Q1,T1,note\n1.5,20.25,"two\nlines"\n-2,1200.5,a; b 12345678\n3,22\n',
    "numbers in the margin": "Q1,T1,,\n1.5,20.25,,7\n-2,1200.5,,\n3,22,,\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(write, form):
    assert table(read_log(write(FORMS[form]), ["Q1"], ["T1"])) == [VALUES]


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"long preamble"}))
def test_columns_by_number_need_no_names_as_hints(write, form):
    assert table(read_log(write(FORMS[form]), [1], [2])) == [VALUES]


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("duty: 42.5 1\nduty: 190 0\n" + BODY.replace(",", " "), '2 lines.*line 1: "duty: 42.5 1"'),
        (CLEAN + "# 4,23\nTotal,1242.75\nEnd\n", '2 lines.*line 5: "# 4,23"'),
        (CLEAN + "restart at 12:00\n" + BODY, '1 line .*line 5: "restart at 12:00"'),
        ("Q1=1 T1=2\nQ1=1 T1=3\nerror 7 in step\nQ1=1 T1=4\nQ1=1 T1=5\n", "1 line .*line 3"),
    ],
)
def test_skipped_lines_with_numbers_are_counted_and_one_is_shown(write, content, said):
    keys = ([1], [2]) if "Q1" not in content else ("Q1", "T1")
    log = read_log(write(content), *keys)
    assert re.search(f"skipped {said}", log.warnings[0])
    with pytest.warns(UserWarning, match=said):
        read_history(write(content), log.layout, 1)
    with pytest.warns(UserWarning, match=said):
        list(follow_rows(io.BytesIO(content.encode()), log.layout))


def test_a_plan_warns_of_a_row_that_is_commented_out(write):
    with pytest.warns(UserWarning, match='line 3: "#2"'):
        lower, _ = read_plan(write("Q1\n1\n#2\n3\n"), Layout(("Q1",), ("T1",)))
    assert lower.tolist() == [[1], [3]]


def test_a_file_without_names_gets_plain_ones(write):
    log = read_log(write("Rig 4\n" + BODY), [2], ["1"])
    assert (log.layout.inputs, log.layout.outputs) == (("u1",), ("y1",))
    assert table(log) == [[row[::-1] for row in VALUES]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", None])
@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ("Ventilöffnung", "T1 [°C]", "T2 [°C]")),
        ("cp1252", ("débit (m³/h)", "a (m/s²)", "t (µs)")),
        ("cp1251", ("Нагрев", "Температура", "Ток")),
        ("cp932", ("ヒーター", "温度", "電圧")),
        ("gbk", ("电压", "温度", "流量")),
    ],
)
def test_names_are_decoded_however_many_numbers_follow(write, page, names, encoding):
    text = "Rig\r\n\r\n" + ",".join(names) + "\r\n" + "1.5,20.25,3\r\n" * 9000
    assert read_log(write(text.encode(encoding or page)), [], [1, 2, 3]).layout.outputs == names


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1250", ("Moc grzałki", "ciśnienie")),
        ("cp1250", ("Příkon", "Teplota výstupu")),
        ("cp1252", ("Flow (m³/h)", "Temp (°C)")),
        ("cp1257", ("Šildymas", "Temperatūra")),
        ("cp949", ("히터 출력", "온도")),
        ("cp950", ("加熱功率", "出口溫度")),
    ],
)
def test_columns_are_found_by_name_in_any_windows_code_page(write, page, names):
    log = read_log(write((",".join(names) + "\n" + BODY).encode(page)), *names)
    assert (*log.layout.inputs, *log.layout.outputs) == names


def test_a_predictor_remembers_its_code_page_and_still_reads_unicode(write):
    text = "przepływ,ciśnienie\n" + BODY
    path = write(text.encode("cp852"))  # of DOS, which is not detected
    with pytest.raises(InputError, match=r'no column "przepływ".*set data\.encoding'):
        read_log(path, "przepływ", "ciśnienie")
    layout = read_log(path, "przepływ", "ciśnienie", options=ReadOptions(encoding="cp852")).layout
    for encoding in ("cp852", "utf-8", "utf-16"):
        assert read_history(write(text.encode(encoding)), layout, 1)[0] == 22


@pytest.mark.parametrize("tail", [b"\0" * 500, b"\x1a", b"# \xff\x00\n"])
def test_padding_and_stray_bytes_do_no_harm(write, tail):
    content = (CLEAN + 20 * BODY).encode() + tail
    assert table(read_log(write(content), "Q1", "T1")) == [21 * VALUES]


def test_one_named_column_with_decimal_commas(write):
    assert table(read_log(write("T1\n1,5\n2\n3,25\n"), [], ["T1"])) == [[[1.5], [2], [3.25]]]


def test_switches_are_zero_and_one(write):
    assert table(read_log(write("Q1,T1\nTRUE,2\noff,3\n"), [1], [2])) == [[[1, 2], [0, 3]]]


def test_repeated_names_become_unique(write):
    assert read_log(write("T,T\n" + BODY), [], [1, 2]).layout.outputs == ("T_1", "T_2")


@pytest.mark.parametrize(("decimal", "value"), [("comma", 1.234), (".", 1234)])
def test_an_ambiguous_comma_is_settled_by_the_option(write, decimal, value):
    path = write("Q1\tT1\n1\t1,234\n")
    with pytest.raises(InputError, match=r"line 2.*data\.decimal"):
        read_log(path, ["Q1"], ["T1"])
    assert table(read_log(path, [1], [2], options=ReadOptions(decimal=decimal))) == [[[1, value]]]


@pytest.mark.parametrize("names", ["0,1", "Q1,101"])
def test_names_that_are_numbers_are_settled_by_the_option(write, names):
    path = write(f"{names}\n{BODY}")
    with pytest.raises(InputError, match=r"data\.header=1"):
        read_log(path, [1], [2])
    assert table(read_log(path, [1], [2], options=ReadOptions(header=1))) == [VALUES]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Q1,T1\n", "no rows of numbers"),
        (CLEAN + "4,err\n", r'rig\.csv, line 5: column "T1" holds "err", not a number'),
        ("Q1,T1\n4,err\n" + BODY, 'line 2: column "T1" holds "err"'),
        (CLEAN + "#REF!,4\n", 'line 5: column "Q1" holds "#REF!"'),
        (CLEAN + "4,inf\n", "line 5.*not a finite number"),
        (CLEAN + "4,1_0\n", "line 5.*not a number"),
        (CLEAN + "4,5,6\n", "line 5 has 3 cells"),
        (CLEAN + '4,"5\n6,7\n', "line 5: a quotation mark"),
        (EUROPEAN + "4;5.5\n", "data.decimal"),
        (EUROPEAN.replace(";", ","), "line 1 has 2 names"),
        ("Q1,T2\n" + BODY, 'no column "T1". It has "Q1", "T2"'),
        ("Q1,T1 (K),T1 (°C)\n1,2,3\n", "fits 2 columns"),
        ("Q1,T1\n1,\n2,\n", 'column "T1" is empty'),
        (BODY, "has no column names"),
        (bytes(range(256)), "is not text"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        ("1," * 10_001, "the limit is 10,000"),
    ],
    ids=lambda value: ascii(value)[-24:],
)
def test_refusals_name_the_cause_on_one_line(write, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        read_log(write(content), ["Q1"], ["T1"])
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        ([0], [2], "no column 0"),
        ([1], [3], "has 2 columns"),
        ([1], ["q1"], "chosen twice"),
        ([1], [], "data.outputs is empty"),
        ([1.5], [2], "no column name"),
        (range(1, 66), [2], "the limit is 64"),
    ],
)
def test_bad_choices_of_columns(write, inputs, outputs, message):
    with pytest.raises(InputError, match=message):
        read_log(write(CLEAN), inputs, outputs)


@pytest.mark.parametrize(
    "option", [{"encoding": "hex"}, {"delimiter": "ab"}, {"decimal": ";"}, {"header": -1}]
)
def test_bad_options_are_named_as_the_user_types_them(option):
    with pytest.raises(InputError, match=f"^{next(iter(option))} cannot be"):
        ReadOptions(**option, prefix="")


def test_too_many_rows(write, monkeypatch):
    monkeypatch.setattr(records, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more than 2 rows"):
        read_log(write(CLEAN), [1], [2])


def test_a_long_file_is_exact_across_blocks(tmp_path):
    values = np.random.default_rng(0).normal(size=(12_000, 2))
    np.savetxt(tmp_path / "long.txt", values)
    assert table(read_log(tmp_path / "long.txt", [1], [2])) == [values.tolist()]


def test_importing_loads_no_format_library():
    code = (
        "import sys, zonoreach.data.logs;"
        "sys.exit(bool({'pandas', 'pyarrow', 'h5py', 'openpyxl', 'scipy.io'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
