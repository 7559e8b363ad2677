"""The sheet of an xlsx workbook that its user sees, as lines of text.

The cells are taken from the XML here. openpyxl's loader cannot tell a formula that has no stored
value from an empty cell, and it warns of styles and extensions that have no bearing on values.
"""

import csv
import datetime
import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from ..._messages import Argument, Cure, InputError, examples, warn

MOST_BYTES = 3 * 10**8  # unpacked
MOST_CELLS = 10**8  # in the rectangle that holds a sheet's cells


@dataclass
class Page:
    """One sheet. Rows and columns count from 1, as in the workbook."""

    name: str
    rows: dict[int, dict[int, str]] = field(default_factory=dict)
    n_cells: int = 0
    n_numbers: int = 0
    has_fractions: bool = False
    formulas: dict[tuple[int, int], str | None] = field(default_factory=dict)  # their values
    hidden_rows: list[int] = field(default_factory=list)
    hidden_columns: list[range] = field(default_factory=list)

    def width(self) -> int:
        return max(map(max, self.rows.values()), default=0)

    def lines(self) -> list[bytes]:
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        columns = range(1, self.width() + 1)
        for number in range(1, max(self.rows, default=0) + 1):
            row = self.rows.get(number)
            writer.writerow([row.get(column, "") for column in columns] if row else [])
        return text.getvalue().encode().split(b"\n")


def _text_of(item: Element) -> str:
    """Join the runs of a text, without its phonetic guides."""
    runs = [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    text = "".join(run.text or "" for run in runs)
    return re.sub(r"(_x000D_|[\r\n])+", " ", text)


class _Book:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        main = next(path for kind, path in self._links("").values() if kind == "officeDocument")
        links = self._links(main)
        parts = dict(links.values())
        root = self._xml(main)

        self.paths: dict[str, str] = {}
        self.visible: list[str] = []
        self.active: str | None = None
        view = root.find("{*}bookViews/{*}workbookView")
        active_tab = 0 if view is None else int(view.get("activeTab", 0))
        for tab, sheet in enumerate(root.iterfind("{*}sheets/{*}sheet")):
            name = sheet.attrib["name"]
            link = next(value for key, value in sheet.items() if key.endswith("}id"))
            kind, path = links[link]
            if kind != "worksheet":
                continue
            self.paths[name] = path
            if sheet.get("state", "visible") == "visible":
                self.visible.append(name)
            if tab == active_tab:
                self.active = name

        self.from_1904 = _is_set(root.find("{*}workbookPr"), "date1904")
        self.never_calculated = _is_set(root.find("{*}calcPr"), "fullCalcOnLoad")
        self.texts = []
        if "sharedStrings" in parts:
            self.texts = [_text_of(item) for item in self._xml(parts["sharedStrings"])]
        self.date_styles = self._date_styles(parts["styles"]) if "styles" in parts else set()

    def _xml(self, path: str) -> Element:
        return ElementTree.fromstring(self.archive.read(path))

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the path of each part that this one refers to."""
        folder, name = posixpath.split(part)
        links = {}
        for link in self._xml(posixpath.join(folder, "_rels", f"{name}.rels")):
            path = posixpath.normpath(posixpath.join("/", folder, link.attrib["Target"]))
            links[link.attrib["Id"]] = (posixpath.basename(link.attrib["Type"]), path.lstrip("/"))
        return links

    def _date_styles(self, path: str) -> set[str]:
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format  # slow to import

        root = self._xml(path)
        formats = dict(BUILTIN_FORMATS)
        for custom in root.iterfind("{*}numFmts/{*}numFmt"):
            formats[int(custom.attrib["numFmtId"])] = custom.get("formatCode")
        return {
            str(number)
            for number, style in enumerate(root.iterfind("{*}cellXfs/{*}xf"))
            if is_date_format(formats.get(int(style.get("numFmtId", 0))))
        }

    def _date(self, serial: str) -> str:
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        try:
            moment = from_excel(float(serial), MAC_EPOCH if self.from_1904 else WINDOWS_EPOCH)
        except (OverflowError, ValueError):
            return serial
        if isinstance(moment, datetime.datetime) and moment.time() == datetime.time():
            return moment.date().isoformat()
        return str(moment)

    def _shown(self, cell: Element, stored: str | None, page: Page) -> str:
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            return "".join(map(_text_of, cell.iterfind("{*}is")))
        if not stored:
            return ""
        if kind == "s":
            return self.texts[int(stored)]
        if kind == "b":
            return str(stored == "1")
        if kind != "n":
            return re.sub(r"[\r\n]+", " ", stored)
        if cell.get("s", "0") in self.date_styles:
            return self._date(stored)
        page.n_numbers += 1
        if stored.lstrip("-").isdecimal():
            return stored
        number = float(stored)
        page.has_fractions |= not number.is_integer()
        return repr(number).removesuffix(".0")

    def _add_row(self, row: Element, number: int, page: Page) -> None:
        from openpyxl.utils.cell import column_index_from_string

        namespace = row.tag.removesuffix("row")
        cells = {}
        column = 0
        for cell in row.iterfind(f"{namespace}c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) if letters else column + 1
            stored = cell.findtext(f"{namespace}v")
            if cell.find(f"{namespace}f") is not None:
                gives_text = cell.get("t") == "str"  # which may be empty
                page.formulas[number, column] = stored if gives_text else stored or None
            text = self._shown(cell, stored, page)
            if text:
                cells[column] = text
        if cells:
            page.rows[number] = cells
            page.n_cells += len(cells)
            if _is_set(row, "hidden"):
                page.hidden_rows.append(number)

    def page(self, name: str) -> Page:
        page = Page(name)
        number = 0
        with self.archive.open(self.paths[name]) as file:
            for _, element in ElementTree.iterparse(file):
                tag = element.tag.rpartition("}")[2]
                if tag == "row":
                    number = int(element.get("r", number + 1))
                    self._add_row(element, number, page)
                    element.clear()
                elif tag == "mergeCell":
                    _fill_down(page, element.attrib["ref"])
                elif tag == "col" and _is_set(element, "hidden"):
                    last = int(element.attrib["max"])
                    page.hidden_columns.append(range(int(element.attrib["min"]), last + 1))
        return page


def _is_set(element: Element | None, flag: str) -> bool:
    return element is not None and element.get(flag) in {"1", "true"}


def _fill_down(page: Page, merged: str) -> None:
    """Give every row of a merged cell its label. It is not spread across, as a title would be."""
    from openpyxl.utils.cell import range_boundaries

    column, top, _, bottom = range_boundaries(merged)
    label = page.rows.get(top, {}).get(column)
    if label is not None:
        for number in range(top + 1, bottom + 1):
            if number in page.rows:
                page.rows[number][column] = label


def _choose(book: _Book, path: Path) -> Page:
    """Of the visible sheets take the largest, or the open one if it is of like size."""
    pages = [book.page(name) for name in book.visible]
    largest = max(page.n_cells for page in pages)
    tables = [page for page in pages if page.n_cells >= largest / 2]
    chosen = next((page for page in tables if page.name == book.active), tables[0])
    tables += [p for p in pages if p.name == book.active and p.n_numbers > p.n_cells / 3]
    rivals = dict.fromkeys(page.name for page in tables if page is not chosen and page.n_cells)
    if rivals:
        warn(
            f"{path} has several tables. {chosen.name!r} was read, not {examples(rivals)}.",
            Cure("Choose one with ", Argument("sheet"), "."),
        )
    return chosen


def _check(page: Page, path: Path, never_calculated: bool) -> None:
    from openpyxl.utils.cell import get_column_letter

    # Programs that write formulas without working them out store nothing, or 0 for all.
    all_zero = never_calculated and set(page.formulas.values()) == {"0"}
    for (row, column), value in page.formulas.items():
        if value is None or all_zero:
            raise InputError(
                f"{path}, line {row}: the formula in cell {get_column_letter(column)}{row} of "
                f"sheet {page.name!r} has no stored value.",
                Cure("Open the workbook in a spreadsheet, recalculate it, and save it again."),
            )
    width = page.width()
    if width * len(page.rows) > MOST_CELLS:
        raise InputError(
            f"{path}: sheet {page.name!r} spans more than the limit of {MOST_CELLS:,} cells.",
            Cure("Delete whatever lies far outside the table."),
        )
    used = set().union(*page.rows.values()) if page.hidden_columns else set()
    hidden = [f"row {row}" for row in page.hidden_rows]
    for span in page.hidden_columns:
        hidden += [f"column {get_column_letter(column)}" for column in span if column in used]
    if hidden:
        warn(
            f"{path}: {examples(hidden)} of sheet {page.name!r} are hidden, and were read too.",
            Cure("Delete them if they are not wanted, and otherwise show them."),
        )


def read_page(content: bytes, path: Path, sheet: str | None) -> Page:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(item.file_size for item in archive.infolist()) > MOST_BYTES:
            raise InputError(
                f"{path}: it holds more than the limit of {MOST_BYTES / 1e6:,.0f} MB.",
                Cure("Save it as CSV."),
            )
        book = _Book(archive)
        if sheet is not None and sheet not in book.paths:
            raise InputError(
                f"{path}: there is no sheet {sheet!r}.",
                Cure(f"Choose from {examples(book.paths, 12)}."),
            )
        page = _choose(book, path) if sheet is None else book.page(sheet)
    except (InputError, Warning):  # a warning is raised where the user has made them errors
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zip or XML
        raise InputError(
            f"{path}: it is cut short, or is not an xlsx workbook ({error!r}).",
            Cure("Save it again as xlsx or CSV."),
        ) from None
    _check(page, path, book.never_calculated)
    return page
