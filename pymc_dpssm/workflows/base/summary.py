"""A result that prints as a short report, in a terminal and in Jupyter."""

import html
import textwrap

import pandas as pd


class Summarised:
    """The base class of results that describe themselves in labelled lines, and perhaps a table."""

    title: str

    def _lines(self) -> dict[str, str]:
        raise NotImplementedError

    def _table(self) -> pd.DataFrame | None:
        return None

    def __repr__(self) -> str:
        lines, table = self._lines(), self._table()
        width = max(map(len, lines)) + 4
        text = [
            textwrap.fill(f"  {label}".ljust(width) + line, 100, subsequent_indent=" " * width)
            for label, line in lines.items()
        ]
        shown = [] if table is None else ["", table.to_string(float_format="{:.4g}".format)]
        return "\n".join([self.title, *text, *shown])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align: left">{1}</{0}>'.format
        rows = "".join(
            f"<tr>{cell('th', html.escape(label))}{cell('td', html.escape(line))}</tr>"
            for label, line in self._lines().items()
        )
        table = self._table()
        shown = "" if table is None else table.to_html(float_format="{:.4g}".format, border=0)
        return f"<p><b>{self.title}</b></p><table>{rows}</table>{shown}"
