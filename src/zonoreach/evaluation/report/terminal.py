"""Aligned columns for the terminal. Unlike rich's tables, these never cut a cell to fit."""

from collections.abc import Container, Iterable, Sequence

from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from zonoreach.evaluation.report.text import printable


def column_sizes(rows: Sequence[Sequence[str]]) -> list[int]:
    """Return the screen cells that each column needs."""
    return [max(cell_len(printable(cell)) for cell in column) for column in zip(*rows, strict=True)]


def aligned(rows: Sequence[Sequence[str]], right: Container[int], gap: int = 2) -> list[str]:
    """Return one line a row, with the columns numbered in `right` set flush right."""
    sizes = column_sizes(rows)

    def padded(column: int, cell: str) -> str:
        fill = " " * (sizes[column] - cell_len(cell))
        return fill + cell if column in right else cell + fill

    return [
        (" " * gap).join(padded(column, printable(cell)) for column, cell in enumerate(row))
        for row in rows
    ]


def print_line(console: Console, line: str, style: str = "") -> None:
    """Print `line` without wrapping it or reading markup in it."""
    console.print(Text(printable(line).rstrip(), style), soft_wrap=True)


def print_heads(console: Console, *lines: str) -> None:
    """Print a table's head lines over a rule."""
    for line in lines:
        print_line(console, line, "bold")
    print_line(console, ("-" if console.options.ascii_only else "─") * cell_len(lines[-1]), "dim")


def print_items(
    console: Console, title: str, items: Iterable[tuple[str, str]], style: str = "bold"
) -> None:
    """Print (lead, text) pairs as wrapped paragraphs under `title`; nothing if there are none."""
    paragraphs = [
        Text.assemble((printable(f"{lead} "), style), printable(text)) for lead, text in items
    ]
    if paragraphs:
        console.print()
        print_line(console, title, style)
    for paragraph in paragraphs:
        console.print(Padding(paragraph, (0, 0, 0, 2), expand=False))
