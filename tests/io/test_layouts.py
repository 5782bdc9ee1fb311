"""One table, saved in many ways, gives one result; an unclear one is refused with its line."""

import bz2
import gzip
import io
import lzma
import zipfile

import pytest

import jaxq

CLEAN = """id,Arrival Time,duration,agent
1,2024-03-14 09:00:00,1234.5,José
2,2024-03-14 09:00:01.5,3.25,Müller
3,2024-03-15 13:10:00,7,Ann
"""
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(members, method=zipfile.ZIP_DEFLATED):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", method) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252", "cp850")},
    **{name: CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n  \n,,,\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace("Arrival Time", "arrival_time").replace(",", " "),
    "spaces, quoted name": CLEAN.replace("Arrival Time", '"Arrival Time"').replace(",", " "),
    "aligned": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "decimal commas, tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas, aligned": EUROPEAN.replace(";", "  "),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "inch mark": CLEAN.replace("José", '5" disk'),
    "line break in a cell": CLEAN.replace("José", '"one,\ntwo"'),
    "line break in a name": CLEAN.replace("Arrival Time", '"Arrival\nTime"'),
    "last cell left out": CLEAN.replace(",Müller", ""),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Calls of 14 March 2024\n\n" + CLEAN,
    "padded title": "Calls,,,\n" + CLEAN,
    "title with commas": "Calls, north, south, and east\n" + CLEAN,
    "title with commas, semicolons": "Calls, March, 2024\n" + EUROPEAN,
    "export details": "Exported,2024-03-16 10:00,,\nRows,3,,\n# by Ann\n" + CLEAN,
    "group names": "call,call,staff,staff\n" + CLEAN,
    "units": f"{HEADER}\n,yyyy-mm-dd,s,\n{BODY}",
    "no units": f"{HEADER}\n,,-,\n{BODY}",
    "ruled": f"{HEADER}\n---,-----,-----,---\n{BODY}",
    "sep line": "sep=;\n" + EUROPEAN,
    "capitals": f"{HEADER.upper()}\n{BODY}",
    "date and time apart": CLEAN.replace("Arrival Time", "Date,Arrival Time")
    .replace("4 09", "4,09")
    .replace("5 13", "5,13"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "bzip2, small blocks": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"logs/": "", "logs/a.csv": CLEAN, "__MACOSX/logs/._a.csv": "x"}),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_same_result_however_it_is_saved(write, name):
    path = write(SAVED[name])
    for column in (None, " arrival time"):
        assert jaxq.read_trace(path, column).tolist() == [0, 1.5, 101400]
    for column in (None, "Duration"):
        assert jaxq.read_durations(path, column).tolist() == [1234.5, 3.25, 7]


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.25\n3\n",
        "t\n0.5\n1.25\n3\n",
        "0,5\n1,25\n3\n",
        "0,50\n1,25\n3,00\n",
        "Dauer\n0,5\n1,25\n3,0\n",
        'x\n"0,5"\n"1,25"\n3\n',
        "My own samples\nx\n.5\n+1.25\n3e0\n",
        "Export of 2024-03-14, 10:00\n\nservice time\n0,5\n1,25\n3,0\n",
        "Samples, first run\nx\n0,5\n1,25\n3,0\n",
        'Title, 10:00\nnote,x\nok,"0,5"\n"a, b","1,25"\n,3\n',
        "Service Time\n0.5\n1.25\n3\n",
        "Call centre, March 2024\n\n0,50\n1,25\n3,00\n",
        "Call centre, March 2024\n\n0,5;a, b\n1,25;c\n3,0;d\n",
        "Server log for week 3\nGET 0.5\nPUT 1.25\nGET 3\n",
        '"duration"\n\n"0,5"\n"1,25"\n"3,0"\n',
        "a, b\t0,5\nc\t1,25\nd\t3,0\n",
        "Samples; first run\nservice time\n0.5\n1.25\n3\n",
        "duration\n(s)\n0.5\n1.25\n3\n",
        "duration\nms\n500\n1250\n3000\n",
        "duration (ms)\n500\n1 250\n3 000\n",
        "# id duration\n1 0.5\n2 1.25\n3 3\n",
        "id duration\n1 0,5\n2 1,25\n3 3,0\n",
        ",0\n0,0.5\n1,1.25\n2,3\n",
        '"","x"\n"1",0.5\n"2",1.25\n"3",3\n',
        "a,0.5\nb,1.25\nc,3\n",
        "Calls\n\na;0,5\nb;1,25\nc;3\n",
        "name,x\nTotal,0.5\nTotal,1.25\nTotal,3\n",
        "x\n\uff10.\uff15\n1.25\0\n3\n\x1a",
    ],
)
def test_one_column_of_numbers(write, text):
    assert jaxq.read_durations(write(text)).tolist() == [0.5, 1.25, 3]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14 09:00:00,250\n2024-03-14 09:00:02,000\n",
        "when\n2024-03-14 09:00:00,25\n2024-03-14 09:00:02,0\n",
        "2024-03-14 09:00:00,250 INFO started\n2024-03-14 09:00:02,000 WARN a longer line\n",
        "2024-03-14 09:00:00.25,7\n2024-03-14 09:00:02,12\n",
        "Mar 14, 2024 9:00:00.25 AM\nMar 14, 2024 9:00:02 AM\n",
        "date time size\n2024-03-14 09:00:00.25 7\n2024-03-14 09:00:02 9\n",
        "time,size,date\n09:00:00.25,7,2024-03-14\n09:00:02,9,2024-03-14\n",
        "Call log export\n2024-03-14 09:00:00.25,5,Ann Lee\n2024-03-14 09:00:02,6,Bo Li\n",
        "Export of 3 May, 10:00\nnote,when\na,2024-03-14 09:00:00.25\nb,2024-03-14 09:00:02\n",
        "My own log\n2024-03-14 09:00:00.25,7\n2024-03-14 09:00:02,12\n",
        "2024-03-14 09:00:00.25 GET\n2024-03-14 09:00:02 INFO\n",
        "Arrivals\ntime (s)\n10.25\n12\n",
        "date time half n\n3/14/2024 12:59:59.25 PM 1\n3/14/2024 1:00:01 PM 2\n",
        "2024-03-14 09:00:00,250,INFO\n2024-03-14 09:00:02,000,WARN\n",
        "2024-03-14 09:00:00,25Z\n2024-03-14 10:00:02,0+0100\n",
        "time, tokens\n10.25,7\n12,3\n",
        "time,tokens\n10.25,7\n12,3\n",
    ],
)
def test_times_among_other_things(write, text):
    assert jaxq.read_trace(write(text)).tolist() == [0, 1.75]


@pytest.mark.parametrize(
    ("name", "page"), [("Время", "cp1251"), ("时间", "gbk"), ("Durée", "cp1252")]
)
def test_a_name_in_any_code_page(write, name, page):
    path = write(f"a;{name}\n5;1\n6;3\n".encode(page))
    assert jaxq.read_trace(path, name.upper()).tolist() == [0, 2]
    assert jaxq.read_trace(path, name, encoding=page).tolist() == [0, 2]


def test_a_name_with_a_space_among_spaces(write):
    path = write("size Service Time\n7 0,5\n9 2\n")
    assert jaxq.read_durations(path, "service time").tolist() == [0.5, 2]


def test_a_column_by_position(write):
    path = write("1,10\n2,30\n")
    assert [jaxq.read_durations(path, at)[1] for at in (0, 1, -1, "1")] == [2, 30, 30, 30]


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        ("a,b\n1,2\n3,4\n", "line 2: several.*'a', 'b'.*column=", {"column": "b"}, [2, 4]),
        ("1 250\n2 300\n", "several columns", {"column": 1}, [250, 300]),
        ("Calls, March 2024\n0,5\n1,25\n", "one column or two", {"decimal": ","}, [0.5, 1.25]),
        ("wait,service\n1,2\n", "several columns", {"column": 0}, [1]),
        ("0,5\n1,25\n", "line 1.*one column or two.*decimal=", {"decimal": ","}, [0.5, 1.25]),
        ("1,234.5\n2,345.5\n", "one column or two", {"decimal": "."}, [1234.5, 2345.5]),
        ("x\n987\n1,234\n", "line 3.*'1,234' is ambiguous", {"decimal": "."}, [987, 1234]),
        ('x\n"1,234"\n', "line 2.*ambiguous.*decimal=", {"decimal": ","}, [1.234]),
        ("id;x\n1;987\n2;1.234\n", "line 3.*ambiguous", {"decimal": ","}, [987, 1234]),
        ("n,x\na,1\nb,2\nTotal,3\n", "line 4 is a summary", {"skip_footer": 1}, [1, 2]),
        ("n,x\na,1\nb,2\n,3\n", "line 4.*sum of", {"skip_footer": 1}, [1, 2]),
        ("n,x\na,1\nb,2\n,3\n", "or with 0 if it is data", {"skip_footer": 0}, [1, 2, 3]),
        ("7\n2,05\n1,x\n", "line 2: '2,05' is ambiguous", {"column": 0}, [7, 2, 1]),
        ("x\n1\n2\n(2 rows)\n", "line 4.*not a number", {"skip_footer": 1}, [1, 2]),
        ("Rows,2\nn,x\na,1\nb,2\n", "line 2.*'x' is not a", {"skip_lines": 1}, [1, 2]),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    write, text, message, options, expected
):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        jaxq.read_durations(write(text))
    assert jaxq.read_durations(write(text), **options).tolist() == expected


@pytest.mark.parametrize("options", [{}, {"decimal": ","}, {"column": 0}, {"column": "duration"}])
@pytest.mark.parametrize(
    ("rows", "line"),
    [("0,0 1,,2 0", 3), ("1,5 0 1,,2 0", 4), ("1,5 0 1,x", 4), ("1,x 2,05 1,y 1,z", 2)],
)
def test_bad_cells_do_not_split_a_column_at_its_decimal_commas(write, rows, line, options):
    with pytest.raises(ValueError, match=rf"line {line}, column 'duration'.*not a number"):
        jaxq.read_durations(write("\n".join(["duration", *rows.split()])), **options)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("duration\n4.5 min\n3 Minutes\n2 min.\n", [270, 180, 120]),
        ("1,5 h\n2,25 h\n", [5400, 8100]),
        ("250 \u00b5s\n500 \u00b5s\n", [0.00025, 0.0005]),
        ("id;duration;unit\n1;120;ms\n2;500;ms\n", [0.12, 0.5]),
        ("duration,size\n4,s\n3,m\n", [4, 3]),
        ("4 US\n3 DE\n", [4, 3]),
    ],
)
def test_a_unit_after_each_number(write, text, expected):
    assert jaxq.read_durations(write(text)).tolist() == expected


@pytest.mark.parametrize("read", [jaxq.read_durations, jaxq.read_trace])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n120 ms\n500 s\n", "line 3.*'s' is not 'ms'"),
        ("time\n120 ms\n500 ms\n700\n", "line 4.*an empty cell is not 'ms'"),
        ("time_s,unit\n120,min\n500,min\n", "line 2.*is not 's'"),
        ("120 m\n500 m\n", "line 1.*'m'.*not a unit that is understood"),
    ],
)
def test_units_that_differ_are_refused(write, read, text, message):
    with pytest.raises(ValueError, match=message):
        read(write(text))
    assert read(write(text), unit="s")[1] in (500, 500 - 120)


def test_an_empty_note_beside_notes_with_spaces(write):
    text = "duration,note\n" + "1.5,ok\n" * 4 + "2.5,\n3.5,Ann Lee\n"
    assert jaxq.read_durations(write(text)).tolist() == [1.5] * 4 + [2.5, 3.5]


def test_a_name_on_two_lines_is_listed_on_one(write):
    with pytest.raises(ValueError, match=r"Valid: 'talk\\ntime', agent\.$"):
        jaxq.read_durations(write('"talk\ntime",agent\n1,Ann\n2,Bo\n'), "hold")


def test_a_labelled_total_is_never_data(write):
    with pytest.raises(ValueError, match="line 4 is a summary"):
        jaxq.read_durations(write("n,x\na,1\nb,2\nTotal,3\n"), skip_footer=0)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("\n,,\n", "the file is empty"),
        ("id,duration\n", "no rows"),
        ("Title\n\nx\n1\n\n\noops\n2\n", "line 7, column 'x': 'oops' is not a number"),
        ("duration\noops\n1\n2\n", "line 2.*'oops'"),
        ("x\nn/a\n1\n2\n", "line 2.*'n/a'"),
        ("12x\n1\n2\n", "line 1.*'12x'"),
        ("NaN\n1\n2\n", "line 1.*'NaN'"),
        ('x\n1\n""\n2\n', "line 3.*empty cell"),
        ('x\n""\n1\n2\n', "line 2.*empty cell"),
        ("duration\n\noops\n1\n2\n", "line 3.*'oops'"),
        ("12x", "no rows"),
        ("duration\nnot a duration\n1\n2\n", "line 2.*skip_lines="),
        ("12x\noops\n1\n2\n", "line 1.*'12x'"),
        ("x\noops\n1\n2\n", "line 2.*'oops'"),
        ("a,duration,b\n1,2,\n,3,4\noops,oops,oops\n5,6,7\n", "line 4.*'oops'"),
        ("a,duration,b,n\n1,2,3,x\n1,3,x\n4,5,6,y\n", "line 3 has 3 cells"),
        ("n,x\na,\nb,1\nc,2\n", "line 2.*an empty cell"),
        ("n,x\na,oops\nb,1\nc,2\n", "line 2.*'oops'"),
        ("id,x\n1,oops\n2,1\n3,2\n", "line 2.*'oops'"),
        ("n,duration\n,\nb,inf\nc,2\n", "line 3.*'inf'"),
        ("x\n1\n1e999\n", "line 3.*too large"),
        ("x\n1\n-2\n", "line 3.*negative"),
        ("x\n1.5\n2.5\n3,5\n", "line 4.*decimal point"),
        ('n,x\n"a\nb",1\nc,?\n', "line 4"),
        ("n,x\na,1\nb,2,5\nc,3\n", "line 3 has 3 cells where the header has 2"),
        ("n,x\na,1,5\nb,2,5\n", "line 2 has 3 cells where the header has 2"),
        ("n,x\na,1\nb\nc,3\n", "line 3 has 1 cell"),
        ('x,n\n1,"a\n2,b\n3,c\n', "line 2.*quote"),
        ('x,n\n1,a\n2,b\n3,"c\n4\n', "line 4.*quote"),
        ('duration,n\n1,"\n2,"\n3,c\n', "line 2.*each look like a row"),
        ("x\n1\n2\nx\n3\n", "line 4"),
        ("duration,size\n3 min,1\n4 min,2\n", "line 2.*'3 min'"),
        ("duration,size\nlong,1\nshort,2\n", "several columns"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "Excel workbook"),
        (zipped({"[Content_Types].xml": ""}), "Save the sheet as CSV"),
        (zipped({"a.csv": "1", "b.csv": "2"}), "must hold one file; it holds 2"),
        (zipped({}), "it holds 0"),
        (zipped({"a.csv": "1"}, zipfile.ZIP_BZIP2), "deflate"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (gzip.compress(gzip.compress(b"1\n")), "archive inside an archive"),
    ],
    # An archive holds the time of its making, and every worker must see the same names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else repr(value)[:40],
)
def test_what_cannot_be_read_is_named_with_its_line(write, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        jaxq.read_durations(write(content))


def test_lines_are_counted_far_below_the_sample(write):
    rows = "a,1\r\n\r\n" * 60_000 + '"b\r\nc",2\r\nd,x\r\n'
    with pytest.raises(ValueError, match="line 120005, column 'v'"):
        jaxq.read_durations(write(gzip.compress(f"Title\r\nn,v\r\n{rows}".encode("utf-16"))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "duraton"}, "Did you mean 'duration'"),
        ({"column": 4}, "from 0 to 3"),
        ({"column": 1.5}, "a name or a position"),
        ({"column": "agent"}, "line 2.*'José'"),
        ({"unit": "mins"}, "Did you mean 'min'"),
        ({"decimal": ";"}, "decimal must be"),
        ({"separator": "ab"}, "one character"),
        ({"encoding": "rot13"}, "unknown encoding"),
        ({"skip_lines": -1}, "skip_lines must be"),
        ({"skip_lines": 9}, "empty after line 9"),
        ({"skip_footer": 9}, "no rows"),
    ],
)
def test_bad_options(write, options, message):
    with pytest.raises(ValueError, match=message):
        jaxq.read_durations(write(CLEAN), **options)


def test_bad_calls(write, tmp_path):
    with pytest.raises(TypeError, match="Did you mean 'separator'"):
        jaxq.read_trace(write(CLEAN), seperator=",")
    with pytest.raises(ValueError, match="name of a file"):
        jaxq.read_trace(0)
    with pytest.raises(FileNotFoundError, match="absent"):
        jaxq.read_trace(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match=r"columns \[0, 1\] are all named"):
        jaxq.read_trace(write("t,t\n1,2\n"), "t")
    with pytest.raises(ValueError, match="no header names"):
        jaxq.read_trace(write("1\n2\n"), "t")
