"""Numbers, dates and tenors as vendors and spreadsheets write them."""

from __future__ import annotations

import datetime as dt
import re

MISSING = {
    "",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "n/a",
    "n.a.",
    "na",
    "#n/a",
    "#n/a n/a",
    "nan",
    "null",
    "none",
}

_TENOR = re.compile(r"(\d+(?:\.\d+)?) ?-?(d|days?|w|wks?|weeks?|m|mos?|months?|y|yrs?|years?)")
_OVERNIGHT = {"on": "1d", "o/n": "1d"}
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(r"[ t]+(\d{1,2}):(\d\d)(?::(\d\d))? ?(am|pm)?$")
_NAMED_MONTH = (
    re.compile(r"(?P<d>\d{1,2})[-/ .]*(?P<m>[a-z]{3,9})[-/ .,']*(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<m>[a-z]{3,9})[-/ .]*(?P<d>\d{1,2})[-/ ,']+(?P<y>\d{4}|\d\d)"),
    re.compile(r"(?P<y>\d{4})[-/ .](?P<m>[a-z]{3,9}|\d{1,2})[-/ .](?P<d>\d{1,2})"),
)
_ALL_DIGITS = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_SYMBOL = re.compile(r"(?:O:|\.)?([A-Z][A-Z0-9]{0,5}?) *(\d{6})([CP])(\d{8})")


class Ambiguous(ValueError):
    """Its message names the option that settles it."""


def tenor(text: str) -> tuple[float, str] | None:
    """A count, and the first letter of its unit."""
    word = text.strip().lower()
    found = _TENOR.fullmatch(_OVERNIGHT.get(word, word))
    return (float(found[1]), found[2][0]) if found else None


def years(text: str) -> float | None:
    """A tenor as a year fraction: a month is 1/12, and a day 1/365."""
    if (found := tenor(text)) is None:
        return None
    return found[0] / 12 if found[1] == "m" else found[0] * _YEARS[found[1]]


def _split_clock(text: str) -> tuple[str, dt.time]:
    word = _WEEKDAY.sub("", text.strip().lower())
    if not (clock := _CLOCK.search(word)):
        return word, dt.time()
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    return word[: clock.start()], dt.time(hour, int(clock[2]), int(clock[3] or 0))


def day_comes_first(text: str) -> bool | None:
    """What a date that is all digits shows of its order, if anything."""
    found = _ALL_DIGITS.fullmatch(_split_clock(text)[0])
    first, second = (int(found[1]), int(found[2])) if found else (0, 0)
    return None if (first > 12) == (second > 12) else first > 12


def moment(text: str, dayfirst: bool | None = None) -> dt.datetime:
    """Raises ValueError if it is no date."""
    try:
        return dt.datetime.fromisoformat(text.strip())
    except ValueError:
        word, clock = _split_clock(text)
    if digits := _ALL_DIGITS.fullmatch(word):
        dayfirst = day_comes_first(text) if dayfirst is None else dayfirst
        if dayfirst is None and int(digits[1]) != int(digits[2]):
            raise Ambiguous(
                "which may have the day or the month first; give dayfirst=True or False"
            )
        day, month, year = digits.groups() if dayfirst else (digits[2], digits[1], digits[3])
    elif named := next(filter(None, (form.fullmatch(word) for form in _NAMED_MONTH)), None):
        day, month, year = named["d"], named["m"], named["y"]
    else:
        raise ValueError(text)
    names = [k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
    date = dt.date(int(year) + 2000 * (len(year) == 2), names[0] if names else int(month), int(day))
    return dt.datetime.combine(date, clock)


def number(
    text: str, decimal: str | None = None, has_points: bool = False, in_percent: bool = False
) -> float:
    """Raises ValueError if it is none. ``has_points`` is for a table with decimal points."""
    word = re.sub(r"[\s'\u2019$\u20ac\u00a3\u00a5]", "", text).replace("\u2212", "-")
    word, scale = (word[:-1], 1.0 if in_percent else 100.0) if word.endswith("%") else (word, 1.0)
    if decimal == ",":
        word = word.translate(str.maketrans(",.", ".,"))
    if "," in word:
        is_grouped = _GROUPED.fullmatch(word) and (decimal or has_points or "." in word)
        if not is_grouped and not decimal and re.fullmatch(r"[-+\d.,]+", word):
            raise Ambiguous("whose comma may be a decimal mark; give decimal=',' or decimal='.'")
        word = word.replace(",", "") if is_grouped else word
    if "_" in word:
        raise ValueError(text)
    return float(word) / scale


def option_symbol(text: str) -> tuple[str, dt.date, bool] | None:
    """The root, the expiry and whether it is a call, from a symbol such as SPY191007C00285000."""
    if not (found := _SYMBOL.fullmatch(text.strip())):
        return None
    return found[1], dt.datetime.strptime(found[2], "%y%m%d").date(), found[3] == "C"
