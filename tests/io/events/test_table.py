"""Layouts of text files. Each holds the events 1.5, 2.25 and 7."""

import pytest

LAYOUTS = {
    "bare column": ("7\n1.5\n2.25", "1"),
    "header": ("Time\n1.5\n2.25\n7\n", "Time"),
    "any header": ("spikes\n1.5\n2.25\n7\n", "spikes"),
    "header with spaces and a comma": ("Spike times, cell 3\n1.5\n2.25\n7\n", "Spike times, cell 3"),
    "row with spaces": ("1.5  2.25\t7\n", "1"),
    "row with commas": ("1.5, 2.25, 7,\n", "1"),
    "row with semicolons": ("1,5;2,25;7\n", "1"),
    "row with decimal commas": ("1,5 2,25 7\n", "1"),
    "row after its name": ("time,1.5,2.25,7\n", "time"),
    "row under its name": ("time\n1.5 2.25 7\n", "time"),
    "row under a title": ("Spike times of the third cell\n1.5 2.25 7\n", "1"),
    "old Mac line ends": ("time\r1.5\r2.25\r\n7\r\x1a", "time"),
    "comments": ("# a: 1\n% b\ntime\n1.5 # first\n#3\n// c\n2.25\n7\n", "time"),
    "comment with an open quote": ('# 5" disk\ntime,a\n1.5,x\n#3,"\n2.25,y\n7,z\n', "time"),
    "empty rows": ("\n\na,time\nx,1.5\n\n,\n  \ny,2.25\nz,7\n,\n", "time"),
    "title": ("Run 5 of 2024\n\ntime\n1.5\n2.25\n7\n", "time"),
    "title over any header": ("My recording\nspikes\n1.5\n2.25\n7\n", "spikes"),
    "title that says time": ("Event times\ntime\n1.5\n2.25\n7\n", "time"),
    "title and a quoted empty row": ('Field report\n""\ntime\n1.5\n2.25\n7\n', "time"),
    "padded title": ("Event times,,\n,,\nid,t,mag\n4,1.5,3\n9,2.25,3\n2,7,4\n", "t"),
    "export details": ("Exported,2024-01-31\nRows,3\nTime zone,UTC\n\nmag,time\n4,1.5\n4,2.25\n4,7\n", "time"),
    "details over one column": ("Exported,2024-01-31\nRows,3\n\ntime\n1.5\n2.25\n7\n", "time"),
    "group names": ("when,what\ntime,mag\n1.5,4\n2.25,4\n7,4\n", "time"),
    "units": ("time,mag\ns,Mw\n1.5,4\n2.25,4\n7,4\n", "time"),
    "dashes for units": ("time,mag\n,-\n1.5,4\n2.25,4\n7,4\n", "time"),
    "numeric column names": ("time,1,2\n1.5,4,5\n2.25,4,5\n7,4,5\n", "time"),
    "R write.csv": ('"","x"\n"1",1.5\n"2",2.25\n"3",7\n', "x"),
    "R write.csv2": ('"";"x"\n"1";1,5\n"2";2,25\n"3";7\n', "x"),
    "R write.table": ('"time" "mag"\n"4" 1.5 3\n"9" 2.25 3\n"2" 7 3\n', "time"),
    "R write.table unquoted": ("time\n1 1.5\n2 2.25\n3 7\n", "time"),
    "pandas index": (",x\n5,1.5\n8,2.25\n9,7\n", "x"),
    "pandas index twice": (",Unnamed: 0,x\n0,5,1.5\n1,8,2.25\n2,9,7\n", "x"),
    "pandas unnamed series": (",0\n0,1.5\n1,2.25\n2,7\n", "0"),
    "index without header": ("0,1.5\n1,2.25\n2,7\n", "2"),
    "number sign over the index": ("#,time,mag\n1,1.5,4\n2,2.25,5\n3,7,4\n", "time"),
    "numpy.savetxt": ("# mag time\n4.0e+00 1.5e+00\n4.0e+00 2.25e+00\n4.0e+00 7.0e+00\n", "time"),
    "decimal commas in one column": ("Zeit\n1,5\n2,25\n7\n", "Zeit"),
    "decimal commas in quotes": ('time,a\n"1,5",x\n"2,25",y\n7,z\n', "time"),
    "decimal commas and tabs": ("1,5\tx\n2,25\ty\n7\tz\n", "1"),
    "separator line": ("sep=;\na;time\nx;1,5\ny;2,25\nz;7\n", "time"),
    "semicolons before a number": ("time,note,mag\n1.5,n;a,0\n2.25,n;,0\n7,n;,0\n", "time"),
    "semicolons in a note": ("time,tags\n1.5,a;1\n2.25,b;2\n7,c;3\n", "time"),
    "line break in a cell": ('a,time\n"x\n# y\n\nz",1.5\n5" disk,2.25\n"""z""",7\n', "time"),
    "aligned with spaces": ("  mag   Time (s)\n    4   1.5\n    4   2.25\n    4   7\n", "Time (s)"),
    "aligned with tabs": ("a\ttime\nx\t\t1.5\ny\t\t2.25\nz\t\t7\n", "time"),
    "free text at the end": ("id time place\n4 1.5 Near the coast\n9 2.25 Fiji\n2 7 Off Peru\n", "time"),
    "notes on a few rows": ("time,note\n1.5,first\n2.25\n7\n", "time"),
    "Markdown": ("| a | time |\n|---|---|\n| x | 1.5 |\n| y | 2.25 |\n| z | 7 |\n", "time"),
    "exact name first": ("end_time,TIME\n9,1.5\n9,2.25\n9,7\n", "TIME"),
    "name within a name": ("mag,eventTime,time_error\n9,1.5,1\n9,2.25,1\n9,7,1\n", "eventTime"),
    "only candidate": ("id,site,x\n40,a,1.5\n17,b,2.25\n23,c,7\n", "x"),
}

REFUSED = {
    "empty": ("", "no events"),
    "comments alone": ("# time\n\n", "no events"),
    "header alone": ("time,mag\n", "no events"),
    "word": ("# c\ntime\n1\n\nfive\n3\n", "Row 5, column 'time': 'five' is not a number"),
    "word first": ("time\nfive\n1\n3\n", "Row 2, column 'time': 'five'"),
    "word first under any header": ("x\nfive\n1\n3\n", "Row 2, column 'x': 'five'"),
    "damaged first value": ("ca. 1.5\n2\n3\n", "skip_rows=1 (--skip-rows 1)"),
    "NaN first": ("NaN\n2\n3\n", "Row 1, column '1': the time is missing ('NaN')"),
    "NaN from pandas": ('time\n1\n""\n3\n', "Row 3"),
    "spreadsheet error": ("time\n1\n#N/A\n3\n", "Row 3"),
    "another spreadsheet error": ("time\n#DIV/0!\n1\n3\n", "Row 2"),
    "blank time": ("a,time\nx,1\ny,\n", "Row 3"),
    "time column all missing": ("time,mag\nNA,4\nNA,5\n", "Row 2, column 'time'"),
    "row after a line break in a cell": ('time,a\n1,"x\ny"\nfive,z\n', "Row 4"),
    "header repeated": ("a,time\nx,1\na,time\ny,2\n", "Row 3"),
    "total": ("a,time\nx,1\ny,2\nTotal,3\n", "Row 4 is a summary"),
    "unquoted decimal comma": ("time,mag\n1,4\n2,5,4\n3,4\n", "Row 3 has 3 cells"),
    "cell left out": ("id,time,mag\n1,1.5,4\n2.5,4\n3,7,4\n", "Row 3 has 2 cells"),
    "two values on a row": ("1\n2 3\n4\n5\n6\n", "Row 2"),
    "open quote": ('time,a\n1,"x\n2,y\n3,z\n', "Row 2 opens a quote"),
    "ditto marks": ('time,a\n1,x\n2,"\n3,"\n4,y\n', "Row 3 opens a quote"),
    "label like a comment": ("a,time\nx,1\n#y,2\nz,3\n", "Row 3 may be a comment"),
    "two likely names": ("start_time,end_time\n1,2\n3,4\n", "'start_time', 'end_time' could each be the times"),
    "two candidates": ("1.5 4\n2.5 3\n", "column= (--column)"),
    "a duration beside dates": ("seen,repair_time\n2024-01-31,4\n2024-02-01,3\n", "column= (--column)"),
    "unknown spelling beside numbers": ("am,mag\n5. März 2024,4\n6. März 2024,3\n", "column= (--column)"),
    "year and day of year": ("year,doy\n2024,40\n2024,75\n", "column= (--column)"),
    "hhmm beside a date": ("year,month,day,time\n2024,1,31,1305\n", "'time', 'year+month+day' could each be"),
    "no candidate": ("id,site\n1,a\n2,b\n", "No column holds times"),
    "one value or two": ("1,5\n2,25\n", "Row 1: the comma in '1,5' may be a decimal mark or a separator"),
    "comma without a digit before it": ("0,\n,0\n", "Row 1"),
    "comma in the name": ("Zeit, s\n1,5\n2,25\n", "decimal=',' (--decimal ,)"),
    "header 0 from pandas": ("0\n" + "1851.5\n" * 6, "may be a header"),
    "title or header over one row": ("Spike times of cell\n1.5 2.25 7\n", "one event under a header, or 3 under"),
    "unknown time of day": ("time\n2024-01-31 13h05\n2024-02-01 14h10\n", "Row 2"),
    "unknown time of day, no header": ("2024-01-31 13h05\n2024-02-01 14h10\n", "column= (--column)"),
    "count on the first row": ("5\n1.5\n2\n3\n4\n9\n", "may be a header"),
    "note on the first value": ("2024-01-31 or so\n2024-02-01\n2024-02-02\n2024-02-03\n", "Row 1"),
    "letter O for zero": ("O.5\n2\n3\n", "Row 1"),
    "short first row": ("a,1.5\nb,2.5,x\nc,3.5,x\n", "Row 1 has 2 cells"),
    "blank time in the first row": ("a,\nb,2.5\nc,3.5\n", "Row 1"),
    "places in a column of zones": ("time,tz\n2024-01-31 12:00,Asia/Tokyo\n2024-01-31 12:00,Asia/Dubai\n", "Row 2"),
    "times of day": ("time\n12:00:01\n12:00:02\n", "without a date"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(read, name):
    text, column = LAYOUTS[name]
    events = read(text)
    assert (events.times.tolist(), events.column, events.origin) == ([1.5, 2.25, 7], column, None)


@pytest.mark.parametrize("name", REFUSED)
def test_refusal_names_the_cause(refusal, name):
    text, expected = REFUSED[name]
    assert expected in refusal(text)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("0\n1\n1\n2\n", {}, [0, 1, 1, 2]),
        ("5", {}, [5]),
        ("mag,time\n4,5\n", {}, [5]),
        ("100,200,300\n", {}, [100, 200, 300]),
        ("time,unit\n1,5\n2,25\n", {}, [1, 2]),
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"column": 1}, [1, 2]),
        ("a,b\n1,5\n2,25\n", {"column": " B"}, [5, 25]),
        ("a,b\n1,5\n2,25\n", {"column": "2"}, [5, 25]),
        ("a,A\n1,5\n2,25\n", {"column": "A"}, [5, 25]),
        ("Rows,2\na,b\n1,5\n2,25\n", {"column": "b"}, [5, 25]),
        ("2024\n1\n2\n", {"skip_rows": 1}, [1, 2]),
    ],
)
def test_small_files_and_options(read, text, options, times):
    assert read(text, **options).times.tolist() == times


def test_wrong_column_lists_the_right_ones(refusal):
    assert "one of 'a', 'b'" in refusal("a,b\n1,2\n3,4\n", "c")
    assert "column=1 (--column 1) or column=2" in refusal("a,a\n1,2\n3,4\n", "a")


def test_faults_beyond_the_sampled_rows_are_found(refusal):
    assert "Row 1002" in refusal("time\n" + "1.5\n" * 1000 + "five\n")
    assert "Row 1002" in refusal("time,a\n" + "1.5,x\n" * 1000 + "1,5,x\n")
