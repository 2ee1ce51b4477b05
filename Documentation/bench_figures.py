# SPDX-License-Identifier: GPL-2.0
"""The "bench" directive: rows of figures become a table, and those with targets a chart."""

import html
from typing import NamedTuple

from docutils import nodes
from docutils.parsers.rst import Directive
from sphinx.application import Sphinx

LABEL_WIDTH, SCALE, ROW_HEIGHT = 220, 300, 22
# A bar that would be longer is cut here; its label still has the figure.
LONGEST = 2.0


class Row(NamedTuple):
    case: str
    unit: str
    ours: str
    peer: str
    ratio: str
    target: str = ""


def table(rows: list[Row]) -> nodes.table:
    columns = 6 if any(row.target for row in rows) else 5

    def line(cells: tuple[str, ...]) -> nodes.row:
        return nodes.row("", *(nodes.entry("", nodes.paragraph(text=c)) for c in cells[:columns]))

    group = nodes.tgroup("", *(nodes.colspec(colwidth=1) for _ in range(columns)), cols=columns)
    group += nodes.thead("", line(Row._fields))
    group += nodes.tbody("", *map(line, rows))
    return nodes.table("", group, classes=["colwidths-auto"])


def colour(ratio: float) -> str:
    """Blue where karena costs less, orange where the peer does, and grey within 5%."""
    return "#4477aa" if ratio < 0.95 else "#ee7733" if ratio > 1.05 else "#999999"


def chart(rows: list[Row]) -> nodes.raw:
    height = ROW_HEIGHT * len(rows)
    parts = [
        f'<svg role="img" aria-label="Our cost over the peer&apos;s" font-size="13" '
        f'width="{LABEL_WIDTH + SCALE * LONGEST + 110}" height="{height + ROW_HEIGHT}">'
    ]
    for index, row in enumerate(rows):
        share = float(row.ratio)
        top, length = index * ROW_HEIGHT, SCALE * min(share, LONGEST)
        parts.append(
            f'<text x="0" y="{top + 15}">{html.escape(row.case)}</text>'
            f'<rect x="{LABEL_WIDTH}" y="{top + 3}" width="{length:.0f}" height="16" '
            f'fill="{colour(share)}"/>'
            f'<text x="{LABEL_WIDTH + max(length, SCALE) + 6:.0f}" y="{top + 15}">'
            f"{row.ratio}</text>"
        )
    line = LABEL_WIDTH + SCALE
    parts.append(
        f'<path d="M{line} 0V{height}" stroke="black"/>'
        f'<text x="{line}" y="{height + 15}" text-anchor="middle">as the peer</text></svg>'
    )
    return nodes.raw("", "".join(parts), format="html")


class Bench(Directive):
    has_content = True

    def run(self) -> list[nodes.Node]:
        rows = [Row(*line.split()) for line in self.content[1:]]
        targeted = [row for row in rows if row.target]
        return [table(rows), *([chart(targeted)] if targeted else [])]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_directive("bench", Bench)
    return {"parallel_read_safe": True}
