"""What the names in a header mean, and finding a column by its name."""

import re
import unicodedata
from collections.abc import Collection

_UNIT = r"( ?[(\[].*[)\]])?"
_TIME = re.compile(rf"times?{_UNIT}")
_CALENDAR = re.compile(
    rf"(date|datetime|timestamp|year|month|week|day|hour|minute|second)s?{_UNIT}"
)
_WEEK = "week|wk|woche|kw|mw|semaine|semana|settimana|vecka|uge|uke"
_YEAR = "year|yr|jahr|annee|ano|anno|season|saison"
_QUALIFIERS = (
    "(?:iso|mmwr|cdc|epi|epidemiologic(?:al|a|o)?|epidemic|calendar|kalender|melde|report(?:ing|ed)?"
    "|notification|surveillance|onset|current|flu|number|num|no|nr|of)*"
)
_PARTS = {
    "year": re.compile(f"{_QUALIFIERS}(?:{_YEAR}){_QUALIFIERS}"),
    "month": re.compile(f"{_QUALIFIERS}(?:month|monat|mois|mes){_QUALIFIERS}"),
    "week": re.compile(f"{_QUALIFIERS}(?:{_WEEK})s?{_QUALIFIERS}(?:year)?"),
    "day": re.compile("(?:day|tag|jour|dia)(?:ofmonth)?"),
}


def fold(name: str) -> str:
    """Normalise a name's case, Unicode form, underscores and spacing, for comparisons."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def letters(name: str) -> str:
    """Strip a name's case, accents, digits and punctuation: "ISO_Week" becomes "isoweek"."""
    return re.sub("[^a-z]", "", unicodedata.normalize("NFKD", name).casefold())


def find_column(name: str, columns: Collection[str]) -> str | None:
    """Find the column of that name, or else the only one that differs in case or spacing."""
    if name in columns:
        return name
    alike = [column for column in columns if fold(column) == fold(name)]
    return alike[0] if len(alike) == 1 else None


def time_rank(name: str) -> int:
    """Rank a name for the times: 3 for "time", 2 for "t", 1 for such as "date", or else 0."""
    if _TIME.fullmatch(fold(name)):
        return 3
    # A capital T is left alone, since it is a common name for a species.
    return 2 if name == "t" else int(bool(_CALENDAR.fullmatch(fold(name))))


def calendar_part(name: str) -> str | None:
    """Tell which of "year", "month", "week" and "day" a name like "MMWR_WEEK" stands for."""
    # A digit makes it a series, as in "week_1", and a bracket holds a remark.
    bare = re.sub(r"[(\[].*[)\]]|8601", "", name)
    if any(map(str.isdigit, bare)):
        return None
    return next((part for part, names in _PARTS.items() if names.fullmatch(letters(bare))), None)


def mentions_week(name: str) -> bool:
    """Tell whether a name like "year_week" or "YYYYWW" says that its column holds weeks."""
    said = re.search("week(?!ly)|woche|semaine|semana|yw$|yww$|[rh]wk$|rkw$", letters(name))
    counts = re.search("(per|last|this|previous|pro|par)(week|woche|semaine)", letters(name))
    return calendar_part(name) == "week" or bool(said and not counts)


def names_time(name: str) -> bool:
    """Tell whether a name could head the times, or a part of them."""
    return bool(time_rank(name) or calendar_part(name) or mentions_week(name)) or (
        "elapsed" in fold(name)
    )
