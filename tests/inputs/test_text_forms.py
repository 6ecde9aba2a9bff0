"""Each way of saving the same frequencies gives the same values."""

import codecs
import math

import numpy as np
import pytest

from mpisync.errors import InputError
from mpisync.inputs import read_frequencies

VALUES = [0.5, -1.25, 3.0]

ONE_COLUMN = {
    "plain": "0.5\n-1.25\n3\n",
    "no last line end": "0.5\n-1.25\n3",
    "Windows line ends": "0.5\r\n-1.25\r\n3\r\n",
    "old Mac line ends": "0.5\r-1.25\r3\r",
    "doubled and mixed line ends": "0.5\r\r\n-1.25\r3\n",
    "Unicode line ends": "0.5\u2028-1.25\x853\u2029",
    "DOS end of file": "0.5\r\n-1.25\r\n3\r\n\x1a",
    "header": "omega\n0.5\n-1.25\n3\n",
    "header with a unit": "omega (rad/s)\n0.5\n-1.25\n3\n",
    "header with a comma": "Frequency, Hz\n0.5\n-1.25\n3\n",
    "header with a digit": "Var1\n0.5\n-1.25\n3\n",
    "title": "Measured in May\n\nomega\n0.5\n-1.25\n3\n",
    "title of one word": "Frequencies\nomega (rad/s)\n0.5\n-1.25\n3\n",
    "banner": "########\n# grid #\n########\n0.5\n-1.25\n3\n",
    "title that starts with a number": "3 generators\nomega\n0.5\n-1.25\n3\n",
    "date for a title": "2024-05-17\nomega\n0.5\n-1.25\n3\n",
    "title with a stray quotation mark": '"Big grid\nomega\n0.5\n-1.25\n3\n',
    "comments": "# shell\n% MATLAB\n0.5\n  ! Fortran\n-1.25\n// C\n3\n#4\n",
    "trailing comments": "0.5  # first, 7\n-1.25 % second\n3 ! third\n",
    "comment quoted by a spreadsheet": '"# one, two"\n0.5\n-1.25\n3\n',
    "blank rows": "\n\n0.5\n \t\n-1.25\n,,\n3\n;\n\n",
    "MATLAB save -ascii": "   5.0000000e-01\n  -1.2500000e+00\n   3.0000000e+00\n",
    "Fortran D": " 0.5D+00\n-0.125d1\n 3.0D+00\n",
    "Fortran Q and bare points": ".5\n-1.25Q0\n+3.\n",
    "Unicode minus": "5e−1\n−1.25\n3\n",
    "en dash": "0.5\n–1.25\n3\n",
    "full-width digits": "０．５\n－１．２５\n３\n",
    "invisible characters": "\u200e0.5\xa0\n\ufeff-1.25\u200b\n3\n",
    "quoted": '"omega"\n"0.5"\n"-1.25"\n"3"\n',
    "trailing commas": "0.5,\n-1.25,\n3\n",
    "trailing semicolons": "omega;;\n0,5;;\n-1,25;;\n3;;\n",
    "starts in column B": ",omega\n,0.5\n,-1.25\n,3\n",
    "decimal commas under a header": "omega\n0,5\n-1,25\n3\n",
    "decimal commas with a leading zero": "0,5\n-1,25\n3,00\n",
    "decimal commas with exponents": "5,00E-01\n-1,25E+00\n3,00E+00\n",
    "decimal commas in quotes": '"0,5"\n"-1,25"\n3\n',
    "pandas index": ",omega\n0,0.5\n1,-1.25\n2,3.0\n",
    "pandas index read and saved again": "Unnamed: 0,omega\n0,0.5\n1,-1.25\n2,3.0\n",
    "pandas unnamed series": ",0\n0,0.5\n1,-1.25\n2,3.0\n",
    "R write.csv": '"","x"\n"1",0.5\n"2",-1.25\n"3",3\n',
    "row with commas": "0.5,-1.25,3\n",
    "row with commas and spaces": "0.5, -1.25, 3,",
    "row with semicolons": "0,5;-1,25;3\n",
    "row with tabs": "0.5\t-1.25\t3\n",
    "row with spaces and decimal commas": "0,5 -1,25 3\n",
    "row quoted": '"0,5","-1,25","3"\n',
    "row with a label": "omega,0.5,-1.25,3\n",
    "row under a title": "Measured in May,,\n0.5,-1.25,3\n",
    "row under a remark of as many words": "# my three values\n0.5 -1.25 3\n",
}

NAMED_COLUMN = {
    "commas": "bus,omega\n1,0.5\n2,-1.25\n3,3\n",
    "semicolons": "bus;omega\n1;0.5\n2;-1.25\n3;3\n",
    "semicolons and decimal commas": "bus;omega\n1;0,5\n2;-1,25\n3;3\n",
    "tabs": "bus\tomega\nNew York\t0.5\nRome, Italy\t-1.25\n\t3\n",
    "tabs and decimal commas": "bus\tomega\n1\t0,5\n2\t-1,25\n3\t3\n",
    "bars": "bus|omega\n1|0.5\n2|-1.25\n3|3\n",
    "spaces": " bus  omega\n   1    0.5\n   2  -1.25\n   3\t3\n",
    "spaces and decimal commas": "bus omega\n1 0,5\n2 -1,25\n3 3,0\n",
    "spaces and quoted decimal commas": '"bus" "omega"\n"1,0" "0,5"\n"2,0" "-1,25"\n"3,0" "3,0"\n',
    "spaces, labels and decimal commas": "bus omega\na 0,5\nb -1,25\nc 3,0\n",
    "spaces and a name of two words": "bus number   omega\n1 0.5\n2 -1.25\n3 3\n",
    "commas and tabs": "bus,\tomega\n1,\t0.5\n2,\t-1.25\n3,\t3\n",
    "letter case and padding": "Bus , OMEGA \n1 , 0.5\n2 , -1.25\n3 , 3\n",
    "Excel's sep line": "sep=;\nbus;omega\n1;0,5\n2;-1,25\n3;3\n",
    "declared colon": "sep=:\nbus:omega\n1:0.5\n2:-1.25\n3:3\n",
    "quoted cells": 'bus,"omega"\n"a, ""b""" ,"0,5"\n"c;1", "-1,25"\nd,3\n',
    "labels with comment signs": "bus,omega\nBus #1,0.5\n5 % load,-1.25\nhttp://a,3\n",
    "trailing delimiters": "bus,omega\n1,0.5,\n2,-1.25,\n3,3,\n",
    "gaps in other columns": "bus,omega,note\n,0.5,\nNaN,-1.25,new\n3,3,\n",
    "padded title and blank rows": "Grid survey,\n,\nbus,omega\n1,0.5\n,\n2,-1.25\n3,3\n",
    "number for a title": "2024,\nbus,omega\n1,0.5\n2,-1.25\n3,3\n",
    "title with numbers and other delimiters": "Run 5; 3 buses, 50.5 Hz\nbus omega\n1 0.5\n2 -1.25\n3 3\n",
    "settings above the header": "sigma,0.1\nseed,4\nbus,omega\n1,0.5\n2,-1.25\n3,3\n",
    "numpy.savetxt header": "# made by a script\n# bus omega\n1 0.5\n2 -1.25\n3 3\n",
    "numpy.savetxt header with another delimiter": "# bus omega\n# - rad/s\n1,0.5\n2,-1.25\n3,3\n",
}


@pytest.mark.parametrize("form", ONE_COLUMN)
def test_one_column_needs_no_name(saved, form):
    values = read_frequencies(saved(ONE_COLUMN[form]))
    assert values.tolist() == VALUES
    assert values.dtype == np.float64


@pytest.mark.parametrize("column", ["omega", "Omega", 2, "2"])
@pytest.mark.parametrize("form", NAMED_COLUMN)
def test_column_by_name_or_number(saved, form, column):
    assert read_frequencies(saved(NAMED_COLUMN[form]), column).tolist() == VALUES


@pytest.mark.parametrize("form", ["header", "title", "decimal commas under a header", "row with a label"])
def test_an_only_column_may_still_be_named(saved, form):
    assert read_frequencies(saved(ONE_COLUMN[form]), "OMEGA").tolist() == VALUES


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_with_and_without_byte_order_mark(saved, encoding, mark):
    path = saved(f"{mark}ω;Ort\r\n0,5;Köln\r\n−1,25;東京\r\n3;x\r\n".encode(encoding))
    assert read_frequencies(path, "Ω").tolist() == VALUES


@pytest.mark.parametrize(
    ("encoding", "word"),
    [("cp1252", "Zürich…"), ("cp1251", "Частота"), ("cp437", "Größe"), ("mac-roman", "Genève"), ("cp932", "周波数ポ")],
)
def test_legacy_code_pages(saved, encoding, word):
    path = saved(f"{word},omega\n{word},0.5\n{word},-1.25\n{word},3\n".encode(encoding))
    assert read_frequencies(path, "omega").tolist() == VALUES


def test_names_and_dashes_in_windows_1252(saved):
    assert (
        read_frequencies(saved("n;Fréquence\n1;0,5\n2;–1,25\n3;3\n".encode("cp1252")), "FRÉQUENCE").tolist() == VALUES
    )


def test_byte_order_mark_does_not_turn_the_first_value_into_a_header(saved):
    assert read_frequencies(saved(codecs.BOM_UTF8 + b"0.5\n-1.25\n3\n")).tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.0-100\n-0.25+101\n", [1e-100, -0.25e101]),
        ("1_000\n2_000_000.5\n", [1000, 2000000.5]),
        ("1'234.5\n7\n", [1234.5, 7]),
        ('"1,234.5"\n"1,234,567"\n0.5\n', [1234.5, 1234567, 0.5]),
        ("1.234,5;\n1 234,5;\n0,5;\n", [1234.5, 1234.5, 0.5]),
        ("omega\n1\u202f234,5\n0,5\n", [1234.5, 0.5]),
        ("1,234;\n5,678;\n", [1.234, 5.678]),
        ("omega\n1,234\n0,678\n", [1.234, 0.678]),
        ("1.234\n5.678\n", [1.234, 5.678]),
        ("7", [7]),
        ("0\n1\n0.5\n", [0, 1, 0.5]),
    ],
)
def test_spellings_of_numbers(saved, text, expected):
    assert read_frequencies(saved(text)).tolist() == expected


def test_header_over_one_row_makes_a_table(saved):
    assert read_frequencies(saved("a,b,c\n1,2,3\n"), "b").tolist() == [2]


def test_a_name_made_of_digits_wins_over_the_number(saved):
    assert read_frequencies(saved(",0,1\n0,0.5,7.5\n1,1.5,8.5\n"), "1").tolist() == [7.5, 8.5]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{value}\n"),
        ("", "  {fortran}\r\r\n"),
        ("omega\n", "{comma}\n"),
        ("bus,omega\n", "{index},{value},\n"),
        ("bus omega\n", " {index}   {value}\n"),
        ("bus;omega\n", '"a;{index}";"{comma}"\n'),
        ("bus,omega\n", "{index},{value} # checked\n"),
        ("", "{value} "),
        ("", '"{comma}",'),
    ],
)
def test_files_of_several_pieces_keep_every_bit(saved, header, row):
    values = np.random.default_rng(1).normal(size=30_000).tolist()
    rows = (
        row.format(
            index=index, value=value, comma=str(value).replace(".", ","), fortran=f"{value:.16E}".replace("E", "D")
        )
        for index, value in enumerate(values)
    )
    assert read_frequencies(saved(header + "".join(rows)), "omega" if header else None).tolist() == values


@pytest.mark.parametrize("scale", [1, 1e300, 1e-300])
def test_standardize_uses_the_population_deviation(saved, scale):
    path = saved(f"{1.0 * scale}\n{2.0 * scale}\n{3.0 * scale}\n")
    assert read_frequencies(path, standardize=True) == pytest.approx([-math.sqrt(1.5), 0, math.sqrt(1.5)], abs=1e-14)


def test_standardize_refuses_a_constant_column(saved):
    with pytest.raises(InputError, match=r"every frequency is 0\.1"):
        read_frequencies(saved("0.1\n0.1\n0.1\n"), standardize=True)
