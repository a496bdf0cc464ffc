"""Finding the header and the rows of a table in a text file."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nom_firedrake.readers.text import is_number, split_lines

# In order of precedence: a comma may also be a decimal mark, and a space may also be padding.
_DELIMITERS = (";", "\t", "|", ",", " ")
# A spreadsheet's error value, such as #DIV/0!, starts a row and not a comment.
_COMMENT = re.compile(r"""\s*["']?(?!#(?:N/A|NV\b|[A-Z/0]+[!?])|#+"?[,;\t][-+\d])(?:#|%|//|!)+\s*""")
_RULE = re.compile(r"""[\s;,|"=+\-]*""")
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?')


@dataclass
class Table:
    """Rows of equally many cells, the line of each, and the names in the header if there is one."""

    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]
    delimiter: str


def split_cells(line: str, delimiter: str) -> list[str]:
    """The trimmed cells of a line, without a comment at its end."""
    if "#" in line and '"' not in line:
        line = re.sub(r"\s#(?:\s.*|[a-z].*)?$", "", line)
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)] if re.search(r'["(\[]', line) else line.split()
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _delimiter(line: str) -> str:
    """The delimiter of a row of numbers."""
    bare = re.sub(r'"[^"]*"', '""', line).strip()
    if found := next((mark for mark in ";|" if mark in bare), None):
        return found
    cells = split_cells(line, ",")
    return "," if len(cells) > 1 and not any(re.search(r"\d\s+[-+.,\d]", cell) for cell in cells) else " "


def _numeric(line: str) -> bool:
    """Whether a line is a row of numbers, perhaps with a few words after the first."""
    cells = [cell for cell in split_cells(line, _delimiter(line)) if cell]
    return bool(cells) and is_number(cells[0]) and 2 * sum(map(is_number, cells)) > len(cells)


def find_table(text: str, is_header: Callable[[Sequence[str], bool], bool], named: bool) -> Table:
    """Find the table below any title and comments.

    Args:
        text: the file's contents.
        is_header: whether some cells, from a comment or not, name the coordinates.
        named: whether the user names the columns, so that a header need not be understood.
    """
    numbered = [(k, line) for k, line in enumerate(split_lines(text), start=1) if not _RULE.fullmatch(line)]
    header, delimiter, start = _find_header(numbered, is_header)
    body = [(k, line) for k, line in numbered[start:] if not _COMMENT.match(line)]
    if header is None:
        body = _below_title(body, named)
        delimiter = _delimiter(body[0][1]) if body else " "
    elif body and not any(map(is_number, split_cells(body[0][1], delimiter))) and not re.search(r"\d\.\d", body[0][1]):
        body = body[1:]  # a row of units
    if not body:
        raise ValueError("the file has no rows of numbers. Check that the export was complete.")

    width = len(header or _trimmed(split_cells(body[0][1], delimiter)))
    table = Table(header, [], [], delimiter)
    for number, line in body:
        cells = split_cells(line, delimiter)
        if len(cells) > width:
            cells = cells[:width] + _trimmed(cells[width:])
        if len(cells) != width:
            cure = "Put a decimal comma in quotes." if delimiter == "," and len(cells) > width else "Is it truncated?"
            raise ValueError(
                f"line {number}: expected {width} columns, found {len(cells)} in {line.strip()[:80]!r}. {cure} "
                "Complete the line, or start it with # if it is a comment."
            )
        if cells != header:
            table.rows.append(cells)
            table.lines.append(number)
    return table


def _find_header(
    numbered: list[tuple[int, str]], is_header: Callable[[Sequence[str], bool], bool]
) -> tuple[list[str] | None, str, int]:
    """The header's names, the delimiter of the rows, and the index after the header."""
    best: tuple[list[str] | None, str, int] = (None, " ", 0)
    commented, numeric = True, 0
    for index, (_, line) in enumerate(numbered):
        comment = _COMMENT.match(line)
        if not comment and _numeric(line):
            # A title may be a number or a date, but it does not run on for long.
            if best[0] or (numeric := numeric + 1) > 10:
                break
        elif commented or not comment:
            content = re.sub(
                r"(?i)^(?:columns?|variables|fields)\s*[:=]\s*", "", line[comment.end() if comment else 0 :]
            )
            for delimiter in _DELIMITERS:
                names = _trimmed(split_cells(content, delimiter))
                if (len(names) > 1 or delimiter == " ") and is_header(names, bool(comment)):
                    rows = (row for _, row in numbered[index + 1 : index + 200] if not _COMMENT.match(row))
                    row = next((row for row in rows if re.search(r"(?<![^\W_]|\^)\d", row)), "")
                    fits = [mark for mark in (delimiter, *_DELIMITERS) if _fits(row, mark, len(names))]
                    if (
                        delimiter == "\t"
                        and fits[:1] != ["\t"]
                        and _fits(row, " ", len(words := [*filter(None, names)]))
                    ):
                        names, fits = words, [" "]  # tabs that align the columns
                    if fits or not (comment or best[2] == index + 1):
                        best, commented = (names, (fits or [delimiter])[0], index + 1), bool(comment)
                    if fits:  # or else this mark may be part of a name
                        break
    return best


def _fits(row: str, delimiter: str, width: int) -> bool:
    cells = split_cells(row, delimiter)
    return len(_trimmed(cells)) <= width <= len(cells)


def _below_title(body: list[tuple[int, str]], named: bool) -> list[tuple[int, str]]:
    """The rows of a table that has no header which names coordinates."""
    first = next((index for index, (_, line) in enumerate(body) if _numeric(line)), len(body))
    if 0 < first < len(body):
        delimiter = _delimiter(body[first][1])
        number, line = body[first - 1]
        cells = _trimmed(split_cells(line, delimiter))
        as_wide = len(cells) == len(_trimmed(split_cells(body[first][1], delimiter)))
        numbers = sum(map(is_number, cells))
        if (as_wide and numbers) or 2 * numbers > len(cells):
            return body[first - 1 :]  # a spoilt row, to be refused with its line
        if as_wide and not named:
            raise ValueError(
                f"line {number}: the header {line.strip()[:80]!r} names no column x. Rename the columns, give "
                "columns=['x', 'y', ...], or start the line with # if it is a title."
            )
    return body[first:]
