"""Text tables as people save them read like clean ones, or are refused with the cause."""

import csv
import gzip
import io
import random

import numpy as np
import pytest
import xarray as xr

import xmoments

CLEAN = "id,mag,n\n007,17.5,1\n008,-0.25,2\n009,,3\n"
EXPECTED = xr.Dataset(
    {
        "id": ("row", np.array(["007", "008", "009"], object)),
        "mag": ("row", [17.5, -0.25, np.nan]),
        "n": ("row", [1, 2, 3]),
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def opened(content, **options):
        (tmp_path / "a.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return xmoments.open_table(tmp_path / "a.csv", chunks=None, **options)

    return opened


SAME = {
    "clean": CLEAN,
    "no last newline": CLEAN.strip(),
    "Windows": CLEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal comma": EUROPEAN,
    "quoted decimal comma": 'id,mag,n\n007,"17,5",1\n008,"-0,25",2\n009,,3\n',
    "Excel's hint": "sep=;\n" + EUROPEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "bare UTF-16": CLEAN.encode("utf-16-le"),
    "Windows-1252": ("Étoiles\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "comments": "# one, two, three\n" + CLEAN.replace("008", "# later\n008"),
    "header in a comment": "# " + CLEAN,
    "title": "Light curves,,\nexported today,,\n,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n") + ",,\n",
    "dashes for units": CLEAN.replace("\n", "\n,-,-\n", 1),
    "dashes and comments": CLEAN.replace("\n", "\n--,---,-\n# none\n", 1),
    "empty column": CLEAN.replace("\n", ",\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "exponents": CLEAN.replace("17.5", "1.75E+01").replace("-0.25", "-2.5D-1"),
    **{word: CLEAN.replace(",,", f",{word},") for word in ("NA", "null", "NaN", "#N/A", "--")},
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_like_the_clean_file(name, read):
    xr.testing.assert_identical(read(SAME[name]), EXPECTED)


REFUSED = {
    CLEAN + "010,1.5x,4\n": "line 5, column 'mag'",
    CLEAN + "010,<19.5,4\n": "line 5, column 'mag'",
    CLEAN + "010,1.5\n": "line 5 has 2 fields",
    CLEAN + "010,1,5,4\n": "line 5 has 4 fields",
    CLEAN + '010,"1.5,4\n': "line 5 has a quote",
    CLEAN + "Total,17.25,6\n": "line 5 starts with 'Total'",
    CLEAN.replace("\n", "\n,mag,1\n", 1): "line 2, column 'mag'",
    CLEAN + CLEAN: "line 5, column 'mag'",
    CLEAN + "#10,1.5,4\n": "line 5 .* a row or a comment",
    EUROPEAN + "010;1.5;4\n": "line 5, column 'mag'.* decimal mark",
    "a;b\nx;1,234\ny;2,345\n": "line 2, column 'b'.* thousands",
    'a,b\nx,"1,234.5"\ny,2.5\n': "line 2, column 'b'.* thousands",
    "a,b\nx,01/02/2026\ny,03/04/2026\n": "line 2, column 'b'.* day or its month",
    "a,b\nx,2026-02-30\ny,2026-02-03\n": "line 2, column 'b'.* no date",
    "a,b\n9007199254740993,1\n9.0072E+15,2\n": "line 3, column 'a'.* lose digits",
    "a,b,a\n1,2,3\n": "'a' twice",
    "1,2\n3,4\n": "no header",
    "M31 17.5\nM33 18.5\nM51 19\n": "no header",
    "<html>\n<body>\n<p>Not found</p>\n</body>\n": "no table",
    "id;x\na;1.234\nb;987\nc;2.500\n": "line 2, column 'x'.* thousands",
    "id,x\na,1\nb,2\nc,3\nTotal,6\nSource: survey,\n": "line 5 starts with 'Total'",
    "": "empty",
    "a,b\n1,\0\0\0": "(zero byte|no text)",
    "a,b\n1," + "2" * 2_000_000: "line 2 is longer than 1,000,000",
    ",".join(f"c{i}" for i in range(10_001)): "more than 10,000 columns",
    gzip.compress(CLEAN.encode(), mtime=0)[:-9]: "cut off",
}


@pytest.mark.parametrize("content", REFUSED, ids=REFUSED.values())
def test_what_is_in_doubt_is_refused_with_the_place(content, read):
    with pytest.raises(ValueError, match=f"a.csv.*{REFUSED[content]}"):
        read(content)


@pytest.mark.parametrize("ids", [["1.1", "1.10"], ["12E3", "12D3"], ["NA", "ZA"], ["5", "6"]])
def test_text_in_quotes_stays_text(ids, read):
    assert read('"id","x"\n"{}",1\n"{}",2\n'.format(*ids)).id.values.tolist() == ids


SPELT_TWICE = [
    ["1.1", "1.10"],
    ["1", "1.0"],
    ["+1", "1"],
    ["-0", "0"],
    ["-01", "-1"],
    ["01.5", "1.50"],
    ["1", "1e0"],
    ["12E3", "12D3"],
    ["20240101.12345678901", "20240101.12345678902"],
]


@pytest.mark.parametrize("ids", SPELT_TWICE)
def test_no_two_spellings_of_a_number_become_one_label(ids, read):
    assert read("id,x\n{},1\n{},2\n".format(*ids), labels="id").id.values.tolist() == ids
    assert read('"id","x"\n"{}","1"\n"{}","2"\n'.format(*ids)).id.values.tolist() == ids


@pytest.mark.parametrize("ids", SPELT_TWICE)
def test_numbers_with_two_spellings_are_data_but_no_labels(ids, read):
    table = read("id,x\n{},1\n{},2\n".format(*ids))
    assert table.id.wmoments.var() == 0
    for labels in "id", table.id:
        with pytest.raises(ValueError, match="two ways.*labels='id'"):
            table.wmoments.groupby(labels)
    assert table.x.wmoments.groupby(table.id + 0).mean().values.tolist() == [1.5]


def test_a_second_spelling_is_found_far_down(read):
    table = read("id,x\n" + "1.5,1\n" * 900_000 + ",1\n15e-1,2\n", labels="id")
    assert table.x.wmoments.groupby(table.id).mean().values.tolist() == [1, 2]


def test_words_for_nothing_are_no_spellings(read):
    table = read("id,x\n" + "1.5,1\n" * 2001 + "nan,2\nNaN,3\n")
    assert table.x.wmoments.groupby(table.id).count().values.tolist() == [2001]


def test_columns_that_only_their_case_tells_apart_keep_their_own_types(read):
    table = read("ID,id,b,B\n007,1,1.1,2.5\n008,2,1.10,2.5\n", labels="b")
    assert [table[name].dtype.kind for name in ("ID", "id", "b", "B")] == list("OiOf")
    table = read("b,B\n1.1,2.5\n1.10,2.5\n")
    assert table.b.wmoments.groupby(table.B).count().values.tolist() == [2]


def test_ids_are_text_in_all_files_whatever_the_case_of_their_name(tmp_path):
    (tmp_path / "a.csv").write_text("Id,x\n1.1,1\n")
    (tmp_path / "b.csv").write_text("ID,x\n1.10,2\n")
    table = xmoments.open_table(tmp_path, columns=["id"], labels="id")
    assert table.id.values.tolist() == ["1.1", "1.10"]


def in_files(folder, *ids, **options):
    for i, label in enumerate(ids):
        (folder / f"{i}.csv").write_text(f"id;x\n{label};{i}\n")
    table = xmoments.open_table(folder, **options)
    return table.x.wmoments.groupby(table.id).mean().to_series().to_dict()


def test_spellings_are_compared_across_files(tmp_path):
    assert in_files(tmp_path, "1.1", "1.10", "5", labels="id") == {"1.1": 0, "1.10": 1, "5": 2}
    with pytest.raises(ValueError, match="two ways.*labels='id'"):
        in_files(tmp_path, "1.1", "1.10", "5")


@pytest.mark.parametrize("ids", [("1", "1.0"), ("-1.5", "−1,5")])
def test_files_of_different_programs_share_their_labels(tmp_path, ids):
    assert in_files(tmp_path, *ids, labels="id") == {float(ids[0]): 0.5}


@pytest.mark.parametrize("odd, labels", [("01001", ()), ("9" * 25, ()), ("M31", "id")])
def test_ids_that_are_text_in_one_file_are_text_in_all(tmp_path, odd, labels):
    assert in_files(tmp_path, "72503", odd, labels=labels) == {"72503": 0, odd: 1}


def test_a_leading_zero_makes_no_text_of_another_files_measurements(tmp_path):
    with pytest.raises(ValueError, match="differ in the column 'id': text and numbers"):
        in_files(tmp_path, "05", "5.5")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("word", ["µJy", "Ã", "Tromsø", "€", "m²"])
@pytest.mark.parametrize("rows", [0, 60_000])
def test_a_rare_letter_is_read_as_it_was_written(read, encoding, word, rows):
    text = "id,x\n" + "b,2\n" * rows + f"{word},1\n"
    assert read(text.encode(encoding)).id.values[-1] == word


def test_a_zero_that_was_rounded_from_below_is_still_zero(read):
    table = read("lat,x\n-0.0,1\n0.0,2\n", labels="lat")
    assert table.x.wmoments.groupby(table.lat).mean().to_series().to_dict() == {0: 1.5}


def test_labels_that_differ_never_become_one(read):
    assert read('"id","x"\n"1.1","1"\n"1.10","2"\n').id.values.tolist() == ["1.1", "1.10"]
    assert read("id,x\n1.1,1\n1.10,2\n", labels="id").id.values.tolist() == ["1.1", "1.10"]
    assert read("id,x\nNA,1\nZA,2\n").id.values.tolist() == ["NA", "ZA"]
    assert read('"band",x\n"g",1\nNA,2\n').band.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize("odd, expected", [("NA", np.nan), ("2.5", 2.5), ("−3", -3)])
def test_a_value_far_down_still_decides_its_column(odd, expected, read):
    found = read("a,b\n" + "1,x\n" * 5000 + f"{odd},x\n").a
    np.testing.assert_array_equal(found[-2:], [1, expected])


def test_a_column_is_found_in_another_letter_case(read):
    xr.testing.assert_identical(read(CLEAN.upper(), columns=list(EXPECTED)), EXPECTED)


def test_a_column_that_is_not_asked_for_cannot_be_at_fault(read):
    assert read(CLEAN + "010,1.5x,4\n", columns=["n"]).n.values.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "dates",
    [
        ("2026-01-02", "2026-12-25 18:30"),
        ("2026-01-02T01:00:00+01:00", "2026-12-25T18:30:00Z"),
        ("2 Jan 2026", '"December 25, 2026 18:30"'),
        ("02.01.2026", "25.12.2026 18:30"),
        ("2/1/2026", "25/12/2026 18:30"),
        ("1/2/2026", "12/25/2026 6:30 PM"),
    ],
)
def test_dates(dates, read):
    found = read("t,x\n{},1\n{},2\n,3\n".format(*dates)).t.values
    np.testing.assert_array_equal(
        found, np.array(["2026-01-02", "2026-12-25T18:30", "NaT"], "M8[s]")
    )


def random_file(rng):
    """Return a table's columns, and its text in some dialect."""
    separator, rows = rng.choice(",;\t| "), rng.randint(1, 9)
    mark, words = rng.choice(".,"), ["ab", "a b", "a,b", "a;b", 'a"b', "é", "x|y"]
    kinds = [
        lambda: rng.randint(-2000, 2000),
        lambda: round(rng.uniform(-900, 900), rng.randint(1, 4)),
        lambda: rng.choice(words),
    ]
    columns = {}
    for name in rng.sample(["id", "mag", "mag err", "t", "flux"], rng.randint(1, 4)):
        make = rng.choice(kinds)
        columns[name] = [make() for _ in range(rows)]
    text = io.StringIO()
    text.write(rng.choice(["", "", "Survey\n\n", "# made, by; us\n"]) * (len(columns) > 1))
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    writer = csv.writer(text, delimiter=separator, quoting=quoting)
    writer.writerow(columns)
    for row in zip(*columns.values(), strict=True):
        writer.writerow(str(v).replace(".", mark) for v in row)
    return columns, text.getvalue()


def test_any_dialect_is_read_rightly_or_refused(read):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        columns, text = random_file(rng)
        try:
            found = read(text)
        except ValueError:
            refused += 1
            continue
        # A lone name with a space can't be told from two.
        assert {name: own.values.tolist() for name, own in found.items()} == columns, text
    assert refused < 50
