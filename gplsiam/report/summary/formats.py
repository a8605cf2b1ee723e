"""One table of the summary as text, HTML, LaTeX and CSV. Names stay plain text in each."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable
from typing import Any

from statsmodels.iolib.table import SimpleTable

WIDTH = 80
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
    | {"*": "{*}"}
)
_NUMBER = re.compile(r"[-+]?[\d.,]*(?:e[-+]?\d+)?%?")


class Table(SimpleTable):
    """A `SimpleTable` of named rows under a line of headers, or of name-value pairs in two columns.

    A row with nothing but a name is a heading. Changes to its cells show in every format.
    """

    @property
    def has_headers(self) -> bool:
        return self[0].datatype == "header"

    def cells(self) -> list[list[str]]:
        """Return the text of the cells, with the title in the corner above the names."""
        rows = [[str(cell.data) for cell in row] for row in self]
        if self.has_headers:
            rows[0][0] = rows[0][0] or self.title or ""
        return rows

    def __str__(self) -> str:
        return self.as_text()

    def as_text(self, **_: Any) -> str:
        """Return the table in 80 columns."""
        return as_text(self.cells(), self.has_headers)

    def as_html(self, **_: Any) -> str:
        """Return the table as HTML."""
        rows = self.cells()
        if self.has_headers:
            head = _cell("th", rows[0][0], "left") + "".join(_cell("th", x) for x in rows[0][1:])
            body = "".join(f"<tr>{_html_row(row)}</tr>" for row in rows[1:])
            content = f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"
        else:
            content = "".join(
                f"<tr>{_cell('th', a, 'left')}{_cell('td', b)}{_cell('th', c, 'left')}"
                f"{_cell('td', d)}</tr>"
                for a, b, c, d in rows
            )
        style = "border-collapse:collapse;border-top:1px solid #888;margin:0 0 1em;min-width:42em"
        return f'<table class="simpletable" style="{style}">{content}</table>'

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the table as LaTeX, which needs the booktabs package."""
        rows = self.cells()
        lines = [
            r"\quad " * row[0].startswith("  ") + " & ".join(map(as_latex, row)) + r" \\"
            for row in rows
        ]
        columns = "lrlr"
        if self.has_headers:
            columns = "l" + "r" * (len(rows[0]) - 1)
            lines.insert(1, r"\midrule")
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", *lines]
        lines += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        """Return the table as comma-separated values."""
        return as_csv(self.cells())

    def _repr_html_(self, **_: Any) -> str:
        return self.as_html()

    def _repr_latex_(self, *_: Any, **__: Any) -> None:
        """Offer notebooks no LaTeX: some prefer it to HTML and cannot draw its tables."""


def as_text(rows: list[list[str]], has_headers: bool) -> str:
    """Lay out the `cells` of a table."""
    if has_headers:
        return "\n".join(_text_lines(rows))
    lines = (f"{a}{b:>{38 - len(a)}}    {c}{d:>{38 - len(c)}}" for a, b, c, d in rows)
    return "\n".join(line.rstrip() for line in lines)


def as_latex(text: str) -> str:
    """Escape text for LaTeX."""
    return text.strip().translate(_LATEX)


def as_html(text: str) -> str:
    """Escape text for HTML, and keep MathJax from pairing its dollar signs."""
    return html.escape(text).replace("$", "<span>$</span>")


def as_csv(rows: Iterable[Iterable[str]]) -> str:
    """Quote cells where need be, and mark those that a spreadsheet would run as formulas."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    for row in rows:
        texts = (cell.strip() for cell in row)
        writer.writerow(
            "'" * (text.startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)) + text
            for text in texts
        )
    return out.getvalue().removesuffix("\n")


def wrap(text: str, first: str, rest: str) -> list[str]:
    """Wrap text to the summary's width, with an indent for the first line and for the rest."""
    return textwrap.wrap(
        text, WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _text_lines(table: list[list[str]]) -> list[str]:
    widths = [max(7, *(len(row[j]) for row in table)) + 2 for j in range(1, len(table[0]))]
    room = WIDTH - sum(widths)
    lines = []
    for name, *cells in table:
        numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths))
        if len(name) > room + len(numbers) - len(numbers.lstrip()) - 1 or not any(cells):
            lines += wrap(name, "", "    ")
            name = ""
        if any(cells):
            lines.append((name + numbers.lstrip().rjust(WIDTH - len(name))).rstrip())
    return [lines[0], "-" * WIDTH, *lines[1:]]


def _cell(tag: str, text: str, align: str = "right", extra: str = "") -> str:
    indent = 1.8 if text.startswith("  ") else 0.7
    style = f"text-align:{align};padding:0.2em 0.7em 0.2em {indent}em"
    return f'<{tag}{extra} style="{style}">{as_html(text.strip())}</{tag}>'


def _html_row(row: list[str]) -> str:
    if not any(row[1:]):
        return _cell("td", row[0], "left", f' colspan="{len(row)}"')
    return _cell("td", row[0], "left") + "".join(_cell("td", cell) for cell in row[1:])
