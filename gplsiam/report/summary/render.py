"""The whole summary as text in 80 columns, as HTML, as LaTeX and as CSV."""

from functools import cached_property
from itertools import zip_longest

from statsmodels.iolib import summary

from gplsiam._frozen import frozen
from gplsiam.report.summary.formats import WIDTH, Table, as_csv, as_html, as_latex, as_text, wrap


@frozen
class Section:
    """A table whose rows start with a name. A row with nothing but a name is a heading."""

    title: str
    headers: list[str]
    rows: list[list[str]]

    def cells(self) -> list[list[str]]:
        """Return the rows at full length, under the title and the headers."""
        top = [self.title, *self.headers]
        return [top, *(row + [""] * (len(top) - len(row)) for row in self.rows)]

    def table(self) -> Table:
        """Lay the section out."""
        rows = self.cells()[1:]
        return Table([row[1:] for row in rows], self.headers, [row[0] for row in rows], self.title)


class Summary(summary.Summary):
    """statsmodels' `Summary`, with `tables`, `as_text()`, `as_html()`, `as_latex()`, `as_csv()`.

    Each format shows `tables` as they stand. `add_extra_txt` adds lines below the fit's own notes.
    """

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
        self._title = title
        self._formula = formula
        self._own_notes = notes
        self._header = [[*left, *right] for left, right in pairs]
        self._sections = sections
        del self.tables  # statsmodels' empty list
        self.extra_txt = "\n".join(notes) or None

    @cached_property
    def tables(self) -> list[Table]:
        """The tables, which are slow to build and not needed for plain text."""
        return [Table(self._header, title=self._title), *(each.table() for each in self._sections)]

    def _texts(self) -> list[str]:
        if "tables" in vars(self):
            return [table.as_text() for table in self.tables]
        sections = (as_text(each.cells(), has_headers=True) for each in self._sections)
        return [as_text(self._header, has_headers=False), *sections]

    @property
    def _notes(self) -> list[str]:
        own_lines = "\n".join(self._own_notes).splitlines()
        extra = (self.extra_txt or "").splitlines()
        return self._own_notes + [line for line in extra if line not in own_lines]

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        lines = [self._title.center(WIDTH).rstrip(), "=" * WIDTH]
        lines += [*wrap(self._formula, "", "    "), "-" * WIDTH]
        for text in self._texts():
            lines += [text, "=" * WIDTH]
        if self._notes:
            lines += ["Notes", *(line for note in self._notes for line in wrap(note, "- ", "  "))]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        parts = [f"<p><b>{self._title}</b><br/><code>{as_html(self._formula)}</code></p>"]
        parts += [table.as_html() for table in self.tables]
        if self._notes:
            parts.append(f"<ul>{''.join(f'<li>{as_html(note)}</li>' for note in self._notes)}</ul>")
        # The classes keep MathJax from reading dollar signs in names as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Return the summary as LaTeX tables, which need the booktabs package."""
        lines = [r"\begin{center}", rf"\textbf{{{self._title}}}\par"]
        lines.append(rf"\texttt{{{as_latex(self._formula)}}}\par\medskip")
        lines += [table.as_latex_tabular(center=False) + r"\par\medskip" for table in self.tables]
        lines.append(r"\end{center}")
        return "\n".join(lines + [as_latex(note) + r"\par" for note in self._notes])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values, with an empty line between its parts."""
        parts = [as_csv([[self._title], [self._formula]])]
        parts += [table.as_csv() for table in self.tables]
        parts += [as_csv([note] for note in self._notes)] * bool(self._notes)
        return "\n\n".join(parts)

    def _repr_latex_(self) -> None:
        """Offer notebooks no LaTeX: some prefer it to HTML and cannot draw its tables."""
