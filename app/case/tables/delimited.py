"""A sheet from text, in any ordinary dialect of CSV."""

import io
import re

import pandas as pd

from app.base.errors import InputError
from app.case.tables import cells
from app.case.tables.cells import SPREADSHEET_ERROR, TO_ASCII, Kind, Sheet, kinds_in
from app.case.tables.source import Source

SEPARATORS = ";\t|, "  # the earlier wins a tie
MAX_LINE = 100_000  # characters
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_CELLS = 50_000_000  # empty ones count
MOST_LINES_IN_A_CELL = 5
SAMPLE = 200  # so many columns, of so many lines from all along a file, show its form

# A spreadsheet writes ##### for a date that is too wide for its column.
_COMMENT = rf"(?i)\s*(?!{SPREADSHEET_ERROR}|#{{3,}}(?:[,;\t|]| +[-.\d ]+$))[#%]+ *"
_REMARK_AFTER_DATA = rf"(?i)^(\s*[-+.\d].*?)(?!{SPREADSHEET_ERROR})#.*"
_REMARK_AFTER_WORDS = r"\s#\s.*"


def sheet_of(text: str, source: Source) -> Sheet:
    """Cut a text into cells, at the separator that its rows of data show."""
    lines = _lines(text)
    comments = lines.str.match(_COMMENT)
    bare = _without_marks(lines, comments)
    data = bare[~comments].loc[source.lines]
    sample = data.iloc[:: 1 + len(data) // SAMPLE]
    separator = source.separator or _separator(sample, source.pattern)
    found, widths = _split(sample, separator)
    records = cells.are_records(kinds_in(found, source.pattern))
    if (width := max(widths[records], default=1)) > MAX_COLUMNS:
        raise InputError(f"it has more than the limit of {MAX_COLUMNS:,} columns.")
    # A long title must not widen every row. Twice the data's width leaves room for a faulty one.
    found, widths = _split(bare, separator, most=2 * width)
    return Sheet(found, lines, widths, comments)


def _without_marks(lines: pd.Series, comments: pd.Series) -> pd.Series:
    """Take the leading # or % off the comments, and any remark after # off the other lines."""
    bare = lines.copy()
    bare[comments] = lines[comments].str.replace(_COMMENT, "", n=1, regex=True)
    remarked = lines[lines.str.contains("#", regex=False) & ~comments]
    remarked = remarked.str.replace(_REMARK_AFTER_DATA, r"\1", regex=True)
    bare[remarked.index] = remarked.str.replace(_REMARK_AFTER_WORDS, "", regex=True)
    return bare


def _lines(text: str) -> pd.Series:
    """Return the lines that are not blank. A quoted cell over several stands in the first."""
    lines = text.translate(TO_ASCII).rstrip("\x1a\0").replace("\0", "\ufffd").split("\n")
    for index, line in enumerate(lines):
        if len(line) > MAX_LINE:
            raise InputError(f"line {index + 1} is longer than {MAX_LINE:,} characters.")
        if line.count('"') % 2:
            following = range(index + 1, min(index + MOST_LINES_IN_A_CELL, len(lines)))
            last = next((i for i in following if lines[i].count('"') % 2), None)
            if last and re.search(r'(?:^|[,;\t|])"[^"]+$', line):
                lines[index] = " ".join(lines[index : last + 1])
                lines[index + 1 : last + 1] = [""] * (last - index)
            else:  # as in 3" pipe. It must not quote all the lines that follow
                lines[index] = line.replace('"', "″")
    return pd.Series({k: line for k, line in enumerate(lines, 1) if line.strip()}, dtype=object)


def _separator(sample: pd.Series, pattern: str | None) -> str:
    """Return the separator that parts the longest run of data, and breaks the fewest numbers."""
    trials = {separator: _split(sample, separator)[0] for separator in SEPARATORS}
    kinds = {s: kinds_in(found, pattern) for s, found in trials.items()}
    run = max(map(cells.longest_run, kinds.values()), key=len)

    def fragments(separator: str) -> int:
        texts, own = trials[separator].loc[run].stack(), kinds[separator].loc[run].stack()
        broken = (own == Kind.WORD) & texts.str.fullmatch(r"[-+.,;|\s\deE]+")
        return int((broken | texts.str.fullmatch(r"[-+.\d]+,")).sum())

    able = [s for s in SEPARATORS if 2 * cells.are_records(kinds[s].loc[run]).sum() > len(run)]
    best = min(able, key=fragments, default=",")
    both_serve = able == [",", " "] and not fragments(" ")
    if both_serve and _reads_two_ways(trials[","].loc[run], kinds[" "].loc[run]):
        raise InputError('commas or spaces could part its columns. Give separator = "," or " ".')
    return best


def _reads_two_ways(cells_by_commas: pd.DataFrame, kinds_by_spaces: pd.DataFrame) -> bool:
    """Tell whether all rows are like "1 250,5", which is 1250 and 5, or 1 and 250.5."""
    grouped = cells_by_commas.stack().str.fullmatch(r"\d{1,3}( \d{3})+").groupby(level=0).any()
    return bool(grouped.all() and (kinds_by_spaces != Kind.WORD).all(axis=None))


def _split(lines: pd.Series, separator: str, most: int = SAMPLE) -> tuple[pd.DataFrame, pd.Series]:
    """Return at most `most` cells of each line, and how many it has."""
    if separator == " ":
        lines = lines.str.split().str.join(" ").astype(object)
    widths = 1 + lines.str.replace('"[^"]*"', "", regex=True).str.count(re.escape(separator))
    columns = range(min(most, max(widths, default=1)))
    if len(lines) * len(columns) > MAX_CELLS:
        raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells.")
    text = "\n".join([separator.join(map(str, columns)), *lines, ""])
    try:
        found = pd.read_csv(
            io.StringIO(text),
            sep=separator,
            usecols=columns,
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).set_axis(lines.index)
    except ValueError:
        raise InputError("its quotation marks do not pair up.") from None
    return found.set_axis(columns, axis=1).map(lambda cell: cell.strip().strip("'")), widths
