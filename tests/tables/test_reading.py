"""simgpu table: many saved variants of one table must give one result, or a message."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import os
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import xlwt
from helpers import example, python

import simgpu
from simgpu._reading import read, regular

P1, P2 = (np.array([float(f"{x:.6g}") for x in p]) for p in example(300, pi0=0.6, mu=(3, 3.5)))
P2[7] = np.nan
GENES = [
    "SEPT2",
    "007",
    "=1+1",
    "Müller",
    "NA",
    "1E5",
    "5' UTR, long",
    'a "b"',
    *(f"g{i}" for i in range(292)),
]
ROWS = [["gene", "prior", "pvalue"]] + [
    [g, f"{a:G}", "NA" if b != b else f"{b:G}"] for g, a, b in zip(GENES, P1, P2, strict=True)
]


def written(rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cell in sheet["A"]:
            cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
    book.save(data)
    return data.getvalue()


def old_workbook(rows):
    book, data = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(data)
    return data.getvalue()


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def parquet():
    pl.DataFrame({"gene": GENES, "prior": P1, "pvalue": P2}).write_parquet(data := io.BytesIO())
    return data.getvalue()


def numbers(change):
    return [ROWS[0], *([row[0], *map(change, row[1:])] for row in ROWS[1:])]


CLEAN = written()
TYPED = numbers(lambda x: None if x == "NA" else float(x))
QUOTED = [['"' + row[0].replace('"', '\\"') + '"', *row[1:]] for row in ROWS]
VARIANTS = {
    "clean": CLEAN,
    "tabs": written(delimiter="\t"),
    "pipes": written(delimiter="|"),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "CRLF": written(lineterminator="\r\n"),
    "CR": written(lineterminator="\r"),
    "no last newline": CLEAN[:-1],
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": written(numbers(lambda x: x.replace(".", ",")), delimiter=";"),
    "quoted decimal commas": written(numbers(lambda x: x.replace(".", ","))),
    "empty for missing": written(numbers(lambda x: x.replace("NA", ""))),
    "typographic minus": written(numbers(lambda x: x.replace("-", "−"))),
    "padded cells": written(numbers(lambda x: f" {x}\xa0")),
    "write.csv": written([["", *ROWS[0][1:]], *ROWS[1:]]),
    "write.table": '"prior" "pvalue"\n' + "".join(" ".join(row) + "\n" for row in QUOTED[1:]),
    "write.table, tabs": written([ROWS[0][1:], *ROWS[1:]], delimiter="\t"),
    "runs of spaces": "".join(f"  {a:<20} {b:>14} {c:>14} \n" for a, b, c in QUOTED),
    "title": 'Table S1: prior, pvalue\n\n# the "pvalue and prior columns\n' + CLEAN,
    "long preamble": "## note\n" * 200 + "#" + CLEAN,
    "sep line": "sep=;\n" + written(delimiter=";"),
    "blank rows": "\n"
    + written([ROWS[0], [], *ROWS[1:50], ["", "", ""], ["  "], *ROWS[50:]])
    + "\n\n",
    "comment below": CLEAN + "# done\n",
    "other case": CLEAN.replace("gene,prior,pvalue", "Gene, PRIOR ,P Value"),
    "trailing separators": written([ROWS[0], *([*row, ""] for row in ROWS[1:])]),
    "parquet": parquet(),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(**{"a/table.csv": CLEAN, "__MACOSX/a/._table.csv": "x"}),
    "xls": old_workbook([["A title"], *TYPED]),
    "Perseus": written(
        [ROWS[0], ["#!{Type}T", "N", "N"], ["#!{C:Group}", "", ""], *ROWS[1:]], delimiter="\t"
    ),
    "PLINK 1": "".join(f"{a:>5} {b:>12} {c:>12} \n" for a, b, c in QUOTED),
    "xlsx": workbook(notes=[["About"]], data=[["A title"], [], *TYPED[:9], [], *TYPED[9:]]),
}


@pytest.fixture
def table(cli, tmp_path):
    def run(content, *flags, output="out.csv", prior=("--p1", "prior")):
        (source := tmp_path / "input").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return cli("table", source, "--p2", "pvalue", *prior, "-o", tmp_path / output, *flags)

    return run


@pytest.fixture(scope="module")
def expected():
    return simgpu.sim_fdr(P1, P2)


def output(folder, name="out.csv"):
    return pd.read_csv(
        folder / name, dtype=str, keep_default_na=False, sep="\t" if "tsv" in name else ","
    )


def assert_result(frame, expected):
    assert list(frame)[-3:] == ["sim_pvalue", "qvalue", "rejected"]
    np.testing.assert_array_equal(frame["rejected"], np.where(expected.rejected, "true", "false"))
    for name, values in (("qvalue", expected.qvalues), ("sim_pvalue", expected.pvalues)):
        np.testing.assert_array_equal([float(x or "nan") for x in frame[name]], values)


@pytest.mark.parametrize("name", VARIANTS)
def test_variants(name, table, tmp_path, expected):
    assert table(VARIANTS[name])[::2] == (0, "")
    frame = output(tmp_path)
    assert_result(frame, expected)
    assert frame.iloc[:, 0].tolist() == GENES
    assert frame.shape[1] == 6


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz"])
def test_every_cell_comes_back_unchanged(name, table, tmp_path):
    rows = [
        [*row, note]
        for row, note in zip(ROWS, ["note", "two\nlines", " x ", "1.10", *[""] * 297], strict=True)
    ]
    table(written(rows), output=name)
    assert output(tmp_path, name).iloc[:, :4].to_numpy().tolist() == rows[1:]


UNQUOTED = written([ROWS[0], *([f"x^{i} é", *row[1:]] for i, row in enumerate(ROWS[1:]))])
# Each with whether the quick route takes it.
REGULAR = {
    "clean": (UNQUOTED, True),
    "title and end": ('A "title\n\n' + UNQUOTED + "\n\n\x1a", True),
    "no last newline": (UNQUOTED[:-1], True),
    "empty cells": (UNQUOTED + ",0.1,\n#,,0.1\n\ufeff, 0.1,0.2 \n", True),
    "text for a number": ("# note\n" + UNQUOTED + "x,0.1,low\n", True),
    "blank row": (UNQUOTED + ", ,\nx,0.1,0.1\n", False),
    "empty line": (UNQUOTED + "\nx,0.1,0.1\n", False),
    "short, then long": (UNQUOTED + "0.1,0.1\nx,0.1,0.1,0.1\n", False),
    "long, then short": (UNQUOTED + "x,0.1,0.1,0.1\n0.1,0.1\n", False),
    "control character": (UNQUOTED + "\x1f,0.1,0.1\n", False),
    "CRLF": (UNQUOTED.replace("\n", "\r\n"), True),
    "quotes": (CLEAN + '"",0.1,"0.2"\n"""",0.1,""\n', True),
    "both wanted cells empty": (UNQUOTED + "x,,\n", True),
    "quotes out of place": (UNQUOTED + 'a"b,c"d,0.1,0.1\n', False),
    "a break in a cell": (UNQUOTED + '"a,0.1,0.1\nb",0.1,0.1\n', False),
    "a lone return": (UNQUOTED + "a\rb,0.1,0.1\n", False),
}


@pytest.mark.parametrize("size", [100, 10**6])
@pytest.mark.parametrize("name", REGULAR)
def test_the_quick_route_equals_the_careful_one(name, size, table, tmp_path, monkeypatch):
    content, is_regular = REGULAR[name]
    monkeypatch.setattr(regular, "_CHECKED_BYTES", size)
    monkeypatch.setattr(regular, "_COPIED_BYTES", size)
    original, taken = regular.RegularText.columns, []

    def outcome(columns):
        monkeypatch.setattr(regular.RegularText, "columns", columns)
        (out := tmp_path / "out.csv").write_text("earlier")
        return table(content), out.read_bytes()

    copied = outcome(lambda *x: taken.append(original(*x)) or taken[0])
    assert (taken[0] is not None) == is_regular
    assert copied == outcome(lambda *x: None)


def test_xlsx_and_parquet_output(table, tmp_path, expected):
    table(CLEAN, output="out.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [
        (gene, "s") for gene in GENES
    ]
    assert [cell.value for cell in sheet["B"][1:]] == P1.tolist()
    np.testing.assert_array_equal(
        np.array([cell.value for cell in sheet["E"][1:]], float), expected.qvalues
    )
    mixed = [datetime.datetime(2020, 9, 2), 7, "7", True]
    table(
        workbook(data=[[*row, x] for row, x in zip(TYPED, ["x", *mixed * 75], strict=True)]),
        output="out.xlsx",
    )
    assert [
        cell.value for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["D"][1:5]
    ] == mixed
    table(CLEAN, output="out.parquet")
    frame = pl.read_parquet(tmp_path / "out.parquet")
    assert (frame["gene"].to_list(), frame["prior"].to_list()) == (GENES, P1.tolist())
    np.testing.assert_array_equal(frame["rejected"], expected.rejected)


def test_values_below_the_smallest_float_keep_their_order(table, tmp_path):
    table(CLEAN + 'a,0.99999,1e-400\nb,0.99999,"2,5E-900"\n', "--method", "parametric")
    a, b = output(tmp_path)["sim_pvalue"][-2:].astype(float)
    assert b < a


@pytest.mark.parametrize(
    ("form", "separator"),
    [
        ("{:.2f}".format, ","),
        ("{:,.2f}".format, ","),
        (lambda x: f"{x:_.2f}".replace(".", ",").replace("_", "."), ";"),
    ],
)
@pytest.mark.parametrize("promising", ["large", "small"])
def test_covariates(form, separator, promising, table, tmp_path):
    x = (P1 * 5000).round(2) * (-1 if promising == "large" else 1)
    rows = [
        ROWS[0],
        *([row[0], form(value), row[2]] for row, value in zip(ROWS[1:], x, strict=True)),
    ]
    _, out, _ = table(
        written(rows, delimiter=separator),
        "--json",
        prior=("--covariate", "prior", "--promising", promising, "--method", "guarded"),
    )
    x[np.isnan(P2)] = np.nan  # Only tested rows are ranked.
    expected = simgpu.sim_fdr(simgpu.prior_from_covariate(x, promising == "large"), P2)
    assert_result(output(tmp_path), expected)
    summary = json.loads(out)
    assert (summary["n_rejected"], summary["n_bh"], summary["rows"]) == (
        expected.n_rejected,
        simgpu.baselines.bh(P2).n_rejected,
        300,
    )


def test_other_scales_and_names(table, tmp_path, expected):
    rows = numbers(lambda x: x if x == "NA" else repr(float(-np.log10(float(x)))))
    table(written(rows).replace("gene", "qvalue"), "--scale", "neglog10", "--prefix", "new_")
    np.testing.assert_array_equal(output(tmp_path)["new_rejected"] == "true", expected.rejected)


ERRORS = {
    "bound": (CLEAN + "x,0.5,<0.001\n", "row 301 (line 302): '<0.001' is a bound"),
    "text": (
        CLEAN + '"two\nlines",0.5,0.5\nx,low,0.1\n',
        "row 302 (line 304): 'low' is not a number",
    ),
    "percent": (CLEAN + "\nx,0.5,5%\n", "row 301 (line 303)"),
    "range": (CLEAN + "x,0.5,1.5\n", "'1.5' is outside [0, 1]"),
    "repeated": (CLEAN.replace("gene", "pvalue"), "repeated"),
    "unknown": (CLEAN.replace("pvalue", "padj"), "columns are 'gene', 'prior', 'padj'"),
    "unknown, under a title": ("My results\na;b;c\nx;1;2\n", "columns are 'a', 'b', 'c'"),
    "ours": (CLEAN.replace("gene", "qvalue"), "--prefix"),
    "short row": (CLEAN + "0.5,0.1\n", "Line 302 has 2 cells"),
    "long row": (CLEAN + "x,y,0.5,0.1\n", "Line 302 has 4 cells"),
    "open quote": (CLEAN + '"x,0.5,0.1\ny,0.5,0.1\n', "Line 302 has a quote"),
    "empty": ("", "empty"),
    "header only": ("gene,prior,pvalue\n", "no rows"),
    "no numbers": ("gene,prior,pvalue\nx,0.5,NA\n", "no number"),
    "binary": (bytes(range(256)), "not a text table"),
    "cut gzip": (VARIANTS["gzip"][:900], "truncated"),
    "cut parquet": (VARIANTS["parquet"][:900], "truncated"),
    "cut xlsx": (VARIANTS["xlsx"][:900], "not a whole"),
    "damaged xlsx": (VARIANTS["xlsx"][:3000] + bytes(300) + VARIANTS["xlsx"][3300:], "not a whole"),
    "cut xz": (VARIANTS["xz"][:900], "truncated"),
    "cut bz2": (VARIANTS["bz2"][:900], "truncated"),
    "cut xls": (VARIANTS["xls"][:3000], "damaged workbook"),
    "two files": (zipped(a=CLEAN, b=CLEAN), "holds 2 files (a, b)"),
    "near match": (CLEAN.replace("pvalue", "pvalue_a_vs_b"), "Did you mean 'pvalue_a_vs_b'?"),
    "no header": ("0.1,0.2\n0.3,0.4\n", "no header"),
    "two sheets": (workbook(a=TYPED, b=TYPED), "--sheet"),
    "formula": (workbook(a=[*TYPED, ["x", 0.5, "=B2/2"]]), "Row 302 has a formula"),
}


@pytest.mark.parametrize("name", ERRORS)
def test_errors(name, table, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    status, _, error = table(ERRORS[name][0])
    assert (status, error.count("\n")) == (2, 1)
    assert ERRORS[name][1] in error
    assert (tmp_path / "out.csv").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_an_ambiguous_separator_needs_a_flag(table):
    content, prior = "prior;pvalue\n1,234;0\n987;1\n", ("--covariate", "prior")
    assert "--decimal" in table(content, prior=prior)[2]
    assert table(content, "--decimal", ",", prior=prior)[0] == 0


def test_the_size_limit(table, monkeypatch):
    monkeypatch.setattr(read, "MAX_BYTES", len(CLEAN) - 1)
    for name in ("clean", "gzip", "bz2", "xz", "zip", "xlsx"):
        assert "limit" in table(VARIANTS[name])[2]


def test_a_failed_write_leaves_nothing(table, tmp_path):
    assert (
        "too long"
        in table(
            CLEAN + "x" * 40_000 + ",0.5,0.5\n", "--plot", tmp_path / "a.png", output="out.xlsx"
        )[2]
    )
    assert [path.name for path in tmp_path.iterdir()] == ["input"]


def test_pipes_and_never_over_the_input(cli, tmp_path, expected):
    (source := tmp_path / "in.csv").write_text(CLEAN, encoding="utf-8")
    os.link(source, tmp_path / "link.csv")
    flags = ["--p1", "prior", "--p2", "pvalue", "-o"]
    assert "overwritten" in cli("table", source, *flags, tmp_path / "link.csv")[2]
    with source.open("rb") as stream:
        assert (
            "overwritten"
            in python("-m", "simgpu", "table", "-", *flags, source, stdin=stream).stderr
        )
    done = python(
        "-m",
        "simgpu",
        "table",
        "-",
        *flags,
        "-",
        "--plot",
        tmp_path / "a.pdf",
        input=CLEAN,
        encoding="utf-8",
    )
    assert_result(pd.read_csv(io.StringIO(done.stdout), dtype=str, keep_default_na=False), expected)
    assert "BH on pvalue" in done.stderr
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")
    assert "No such file" in cli("table", tmp_path / "none.csv", *flags, tmp_path / "a.csv")[2]


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("p,n\n1.0000000000000002,1\n0.5,2\n", "--p2 p --covariate n", [1, 0.5]),
        ("1,2\n0.5,3\n", "--p2 1 --covariate 2", [1, 0.5]),
        ("# note\na 0.1 9\nb 0.5 3\n", "--p2 2 --covariate 3", [0.1, 0.5]),
        ("p\tn\tp\n0.3\t9\t0.1\n0.4\t1\t0.2\n", "--p2 3 --covariate n", [0.1, 0.2]),
        ("id,p,n\na,0.3,9\nb,0.4,1\n", "--p2 2 --covariate 3", [0.3, 0.4]),
        ("id,1,2\na,0.3,9\nb,0.4,1\n", "--p2 1 --covariate 2", [0.3, 0.4]),
        (
            "p,n\n<0.0001,9\n< 2.2e-16,>5\n>0.05,1\n",
            "--p2 p --covariate n --bounds",
            [1e-4, 2.2e-16, 1],
        ),
        ("-log10(p),-n\n3,1\n1,2\n", "--p2 -log10(p) --covariate -n --scale neglog10", [1e-3, 0.1]),
        (
            " CHR    SNP      P \n" + "   1   rs11    0.2 \n" * 99 + "   1 rs1500    0.7 \n",
            "--p2 P --covariate CHR",
            [0.2] * 99 + [0.7],
        ),
    ],
)
def test_what_used_to_be_refused(content, flags, expected, cli, tmp_path):
    (tmp_path / "input").write_text(content)
    assert cli(
        "table", tmp_path / "input", *f"{flags} --method bh".split(), "-o", tmp_path / "out.csv"
    )[::2] == (
        0,
        "",
    )
    np.testing.assert_allclose(output(tmp_path)["sim_pvalue"].astype(float), expected, rtol=1e-15)
