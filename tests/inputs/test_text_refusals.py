"""Damaged and ambiguous text is refused with its line and cause, and the remedies work."""

import pytest

from mpisync.errors import InputError, MpisyncWarning
from mpisync.inputs import read_frequencies


def refusal(path, column=None):
    with pytest.raises(InputError) as caught:
        read_frequencies(path, column)
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("line", [1, 2, 4])
@pytest.mark.parametrize("header", ["", "omega\n"])
@pytest.mark.parametrize(
    "cell",
    [
        *(
            "1.O",
            "O.5",
            "l.25",
            "1.5x",
            "1..5",
            "1e",
            "--1",
            "(1.5)",
            "1.5-",
            "1-100",
            "5%",
            "5 %",
            "$5",
            "0x1A",
            "1_0",
        ),
        *("10²", "٣", "1+2j", "1e999", "3*1.0", "1.5 Hz", "about 0.5", "[0.5", "omega = [0.5"),
        *("nan", "-NaN", "inf", "-Infinity", "NA", "n/a", "None", "-", "********", "#N/A", "#DIV/0!", "#WERT!"),
    ],
)
def test_a_bad_value_is_never_a_header_title_or_comment(saved, cell, header, line):
    rows = ["0.5", "1.5", "2.5"]
    rows.insert(line - 1, cell)
    assert f"line {line + bool(header)}:" in refusal(saved(header + "\n".join(rows)))


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("", None, "holds no values"),
        ("# nothing\n\n", None, "holds no values"),
        ("bus,omega\n", "omega", "line 1: 'bus,omega' is not a number, and no other line holds one"),
        ("0.5\n\n# note\nabc\n1.5\n", None, "line 4: 'abc' is not a number"),
        ("omega\nabc\n1.5\n", "omega", "line 2: 'abc' is not a number"),
        ("omega\n0.5\nMean 3\n", None, "line 3: 'Mean 3' does not continue the values that begin on line 2"),
        ("0.5\na,1.5\nb,2.5\n", 2, "line 2: 'a,1.5' does not continue"),
        ("1\n2\na,b\n3,0.5\n4,1.5\n5,2.5\n", 1, "line 4: '3,0.5' does not continue the values that begin on line 1"),
        ("omega\nabc\n1.5\n", None, "line 2: 'abc' could be the header, or a damaged row"),
        ("omega\n0.5\n########\n1.5\n", None, "line 3: '########' is what a spreadsheet writes"),
        ('omega\n0.5\n""\n1.5\n', None, "line 3: the cell is empty"),
        ("bus,omega\n1,\n2,0.5\n", 2, "line 2: the cell in column 2 is empty"),
        ("a\tb\n\t1\n2\t\n", "a", "line 2: the cell in column 1 is empty"),
        ("a,\nb,0.5\nc,1.5\n", 2, "line 1: the cell in column 2 is empty"),
        ("0.5,,1.5\n", None, "line 1: the cell at position 2 is empty"),
        ("1.O,2.5,3.5\n", None, "line 1: '1.O' at position 1 is not a number"),
        ("a,b\n1,0.5\n2,1,5\n3,2.5\n4,3.5\n", "b", "line 3: '2,1,5' has 3 cells where other rows have 2"),
        ("a b\n1 0.5\n2 1.5\n3 2.5\n4\n", "a", "line 5: '4' has 1 cell where other rows have 2"),
        ("bus,omega\n1,0,5\n2,1,5\n", "omega", "no header with one name for each column"),
        ('a,b\n0.5,"x\n1.5,y"\n2.5,z\n', "a", "line 2: the quotation marks do not pair up"),
        ("a;b\n1;0.5\n2;1,5\n", "b", "line 3: '1,5' implies a decimal comma, but '0.5' on line 2"),
        ("decimal=,\n0,5\n1.5\n", None, "line 3: '1.5' does not agree"),
        ("omega\n1,5\n2,O\n3,5\n", 1, "line 3: '2,O' is not a number"),
        ("sep=x\n1\n", None, "line 1: sep cannot be 'x'"),
        ("bus,omega\n1,0.5\nbus,omega\n2,1.5\n", "omega", "line 3: 'omega' in column 2 is not a number"),
        ("bus,omega\n1,0.5\n2,1.5\nTotal,2\n", "omega", "line 4: 'Total' marks a summary"),
        ("bus,omega\n7,0.5\n", None, "1 'bus' (starts with '7'), 2 'omega' (starts with '0.5')"),
        ("7,0.5\n8,1.5\n", None, "1 (starts with '7'), 2 (starts with '0.5')"),
        ("bus,omega\n7,0.5\n", "w", "no column is named 'w'. Set column to one of: 1 'bus'"),
        ("bus,omega\n7,0.5\n", 0, "there is no column 0"),
        ("bus,omega\n7,0.5\n", 3, "there is no column 3"),
        ("bus,omega\n7,0.5\n", True, "column cannot be True"),
        (",omega\n0,0.5\n", "", "column cannot be ''"),
        ("omega,Omega\n7,0.5\n", "omega", "columns 1 and 2 are both named"),
    ],
)
def test_message_names_line_and_cause(saved, text, column, message):
    assert message in refusal(saved(text), column)


@pytest.mark.parametrize(
    ("text", "remedies"),
    [
        ("1,5\n2,75\n", {"decimal=,": [1.5, 2.75], "sep=,": [1, 2]}),
        ("1,5\n", {"decimal=,": [1.5], "sep=,": [1, 5]}),
        ("1,5\n2\n3\n", {"decimal=,": [1.5, 2, 3]}),
        ("Measured in May\n1,5\n2,75\n", {"decimal=,": [1.5, 2.75], "sep=,": [1, 2]}),
        ("Frequency, Hz\n1,05\n2,75\n", {"decimal=,": [1.05, 2.75], "sep=,": [1, 2]}),
        ("1,234\n5,678\n", {"decimal=,": [1.234, 5.678], "decimal=.": [1234, 5678], "sep=,": [1, 5]}),
        ("1,034\n5,678\n", {"decimal=,": [1.034, 5.678], "decimal=.": [1034, 5678]}),
        ("omega\n1,234\n999\n", {"decimal=,": [1.234, 999], "decimal=.": [1234, 999]}),
        ("1,234\ta\n5,678\tb\n", {"decimal=,": [1.234, 5.678], "decimal=.": [1234, 5678]}),
        ("1.234;a\n999;b\n", {"decimal=.": [1.234, 999], "decimal=,": [1234, 999]}),
        ("1.234;a\n0,5;b\n", {"decimal=,": [1234, 0.5]}),
        ("omega\n1,234.5\n2,345.5\n3,456.5\n0.5\n", {"sep=;": [1234.5, 2345.5, 3456.5, 0.5]}),
        ("1\t\t2\n3\t4\n5\t6\n", {"sep=space": [1, 3, 5]}),
    ],
)
def test_ambiguous_marks_are_refused_and_each_remedy_works(saved, text, remedies):
    message = refusal(saved(text), 1)
    for first_line, expected in remedies.items():
        assert f"'{first_line}'" in message
        assert read_frequencies(saved(f"{first_line}\n{text}"), 1).tolist() == expected
        assert read_frequencies(saved(f"# {first_line}\n{text}"), 1).tolist() == expected


@pytest.mark.parametrize(
    ("text", "column"),
    [("bus,mw\n1,5\n2,75\n", "mw"), ("# bus,mw\n1,5\n2,75\n", "mw"), ("1,5\n2,75\n", 2), ("0.5,5\n2,75\n", 2)],
)
def test_pairs_of_integers_are_columns_when_something_shows_it(saved, text, column):
    assert read_frequencies(saved(text), column).tolist() == [5, 75]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("2024\nomega\n0.5\n1.5\n", None),
        ("2 buses\n0.5\n1.5\n", None),
        ("Run 5\n1 0.5\n2 1.5\n", 2),
        ("bus,2020\n1,0.5\n2,1.5\n", 2),
        ("bus,2020\n1,0.5\n2,1.5\n", "2020"),
    ],
)
def test_a_title_that_could_be_a_row_must_become_a_comment(saved, text, column):
    assert "put # before" in refusal(saved(text), column)
    assert read_frequencies(saved("#" + text), column).tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("0\n0.5\n1.5\n", "line 1: read '0' as data, but pandas", [0, 0.5, 1.5]),
        ("about 5\n0.5\n", "line 1: took 'about 5' for the header", [0.5]),
    ],
)
def test_the_likelier_reading_comes_with_a_warning(saved, text, message, expected):
    with pytest.warns(MpisyncWarning, match=message):
        assert read_frequencies(saved(text)).tolist() == expected


@pytest.mark.parametrize(
    ("row", "bad"),
    [
        *(("0.123456789", bad) for bad in ("nan", "1e999", "1_0", "1,5", "1 2", "#N/A", "####", '"1')),
        *(("0,023456789", bad) for bad in ("1.5", ",5", "5,")),
        *(("7,0.123456789", bad) for bad in ("7,", "7", "7,1,5", '7,"1\n2"', "7,1,2\n3")),
        ("7 0.123456789", "7 1 2\n3"),
    ],
)
def test_a_fault_deep_in_a_file_has_the_right_line(saved, row, bad):
    text = f"{row}\n\n" * 25_000 + f"{bad}\n" + f"{row}\n" * 100
    assert "line 50001:" in refusal(saved(text), 2 if row.startswith("7") else None)


@pytest.mark.parametrize("rows_before", [0, 30_000])
@pytest.mark.parametrize("label", ["#12", "%load", "####"])
def test_a_row_that_passes_for_a_comment_is_not_dropped_silently(saved, label, rows_before):
    def read(first_cell):
        text = "bus,omega\n" + "a,0.123456789\n" * rows_before + f"{first_cell},0.5\nb,1.5\n"
        return read_frequencies(saved(text), "omega")[rows_before:].tolist()

    with pytest.warns(MpisyncWarning, match=f"line {rows_before + 2}: left out '{label},0.5'"):
        assert read(label) == [1.5]
    assert read(f'"{label}"') == [0.5, 1.5]
    assert read(f"# {label}") == [1.5]


def test_a_total_is_found_at_the_end_of_a_long_file(saved):
    assert "line 30001: 'Sum'" in refusal(saved("7,0.123456789\n" * 30_000 + "Sum,5\n" + ",\n" * 50), 2)
