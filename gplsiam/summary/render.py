"""The summary as text in 80 columns, as HTML and as LaTeX. Names stay plain text in each."""

import html
import textwrap
from dataclasses import dataclass
from itertools import zip_longest

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 80
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
)


@dataclass(frozen=True)
class Section:
    """A table whose rows start with a name. A row with nothing but a name is a heading."""

    title: str
    headers: list[str]
    rows: list[list[str]]

    @property
    def padded(self) -> list[list[str]]:
        return [row + [""] * (len(self.headers) + 1 - len(row)) for row in self.rows]


class Summary(summary.Summary):
    """statsmodels' `Summary`, with `tables`, `as_text()`, `as_html()`, `as_latex()`, `as_csv()`."""

    def __init__(
        self,
        title: str,
        formula: str,
        header: list[tuple[str, str]],
        sections: list[Section],
        notes: list[str],
    ) -> None:
        super().__init__()
        half = (len(header) + 1) // 2
        pairs = zip_longest(header[:half], header[half:], fillvalue=("", ""))
        self._header = [[*left, *right] for left, right in pairs]
        self._title, self._formula, self._sections, self._notes = title, formula, sections, notes
        self.tables = [SimpleTable(self._header, title=title)]
        for each in sections:
            cells, names = [row[1:] for row in each.padded], [row[0] for row in each.rows]
            self.tables.append(SimpleTable(cells, each.headers, names, each.title))
        self.extra_txt = "\n".join(notes) or None

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        lines = [self._title.center(_WIDTH).rstrip(), "=" * _WIDTH]
        lines += [*_wrap(self._formula, "", "    "), "-" * _WIDTH]
        for a, b, c, d in self._header:
            lines.append(f"{a}{b:>{38 - len(a)}}    {c}{d:>{38 - len(c)}}".rstrip())
        for section in self._sections:
            lines += ["=" * _WIDTH, *_text_section(section)]
        lines.append("=" * _WIDTH)
        if self._notes:
            lines += ["Notes", *(line for note in self._notes for line in _wrap(note, "- ", "  "))]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><b>{self._title}</b><br/><code>{_escape(self._formula)}</code></p>"]
        rows = (
            _cell("th", a, "left") + _cell("td", b) + _cell("th", c, "left") + _cell("td", d)
            for a, b, c, d in self._header
        )
        parts.append(_html_table("".join(f"<tr>{row}</tr>" for row in rows)))
        for section in self._sections:
            head = _cell("th", section.title, "left") + "".join(
                _cell("th", x) for x in section.headers
            )
            body = "".join(
                f"<tr>{_html_row(row, len(section.headers))}</tr>" for row in section.rows
            )
            parts.append(_html_table(f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>"))
        if self._notes:
            parts.append(f"<ul>{''.join(f'<li>{_escape(note)}</li>' for note in self._notes)}</ul>")
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Return the summary as LaTeX tables, which need the booktabs package."""
        lines = [r"\begin{center}", rf"\textbf{{{self._title}}}\par"]
        lines += [rf"\texttt{{{self._formula.translate(_LATEX)}}}\par\medskip"]
        lines += _latex_table("lrlr", [], self._header)
        for each in self._sections:
            lines += _latex_table(
                "l" + "r" * len(each.headers), [each.title, *each.headers], each.padded
            )
        lines.append(r"\end{center}")
        return "\n".join(lines + [note.translate(_LATEX) + r"\par" for note in self._notes])

    def _repr_latex_(self) -> None:
        """Offer notebooks no LaTeX: some prefer it to HTML and cannot draw its tables."""


def _wrap(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _text_section(section: Section) -> list[str]:
    table = [[section.title, *section.headers], *section.padded]
    widths = [max(7, *(len(row[j]) for row in table)) + 2 for j in range(1, len(table[0]))]
    room, lines = _WIDTH - sum(widths), []
    for name, *cells in table:
        numbers = "".join(cell.rjust(width) for cell, width in zip(cells, widths))
        if len(name) > room + len(numbers) - len(numbers.lstrip()) - 1 or not any(cells):
            lines += _wrap(name, "", "    ")
            name = ""
        if any(cells):
            lines.append((name + numbers.lstrip().rjust(_WIDTH - len(name))).rstrip())
    return [lines[0], "-" * _WIDTH, *lines[1:]]


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")


def _cell(tag: str, text: str, align: str = "right", extra: str = "") -> str:
    indent = 1.8 if text.startswith("  ") else 0.7
    style = f"text-align:{align};padding:0.2em 0.7em 0.2em {indent}em"
    return f'<{tag}{extra} style="{style}">{_escape(text.strip())}</{tag}>'


def _html_row(row: list[str], n_columns: int) -> str:
    span = f' colspan="{n_columns + 1}"' if len(row) == 1 else ""
    return _cell("td", row[0], "left", span) + "".join(_cell("td", cell) for cell in row[1:])


def _html_table(content: str) -> str:
    style = "border-collapse:collapse;border-top:1px solid #888;margin:0 0 1em;min-width:42em"
    return f'<table class="simpletable" style="{style}">{content}</table>'


def _latex_table(columns: str, head: list[str], rows: list[list[str]]) -> list[str]:
    def line(cells: list[str]) -> str:
        indent = r"\quad " * cells[0].startswith("  ")
        return indent + " & ".join(cell.strip().translate(_LATEX) for cell in cells) + r" \\"

    top = [line(head), r"\midrule"] if head else []
    start, end = (
        [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"],
        [r"\bottomrule", r"\end{tabular}\par\medskip"],
    )
    return [*start, *top, *map(line, rows), *end]
