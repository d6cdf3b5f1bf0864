"""What the heading of a column says: a name, perhaps a unit, perhaps a time or a label."""

import re

_WITH_UNIT = re.compile(r"(.*?\S)\s*[(\[]([^()\[\]]*)[)\]]")
_TIME = re.compile(
    r"t|yr|(time|year|date|month|week|day|hour|generation|step)s?|datetime|timestamp"
    r"|an|ann[ée]e|a[ñn]n?o|jahr|jaar|år|év|rok|vuosi|год|datum|dátum|fecha|дата|jour|semaine"
    r"|tag|woche|d[ií]a|semana|temps|tiempo|tempo|zeit",
    re.IGNORECASE,
)
# A word for time beside another word or a number: prey_time, Year.lynx, preyTime, t2.
_WORD = r"(?P<word>time|year|date|week|day|month|hour|(?-i:t))s?"  # T is more often a temperature
_QUALIFIED = [
    re.compile(rf"(?P<qualifier>.+?)([ _.-]|(?-i:(?<=[a-z])(?=[A-Z][a-z]))){_WORD}", re.I),
    re.compile(rf"{_WORD}([ _.-]|(?=\d+$)|(?-i:(?<=[a-z])(?=[A-Z])))(?P<qualifier>.+)", re.I),
]
_HINT = re.compile(r"[^\W_]+[ _.](time|year|date|week|day)|(time|year|date)[ _.]\w+", re.I)
_DATE_PARTS = {
    "year": r"yr|yyyy|years?|an|ann[ée]e|a[ñn]n?o|jahr|jaar|år|év|rok|vuosi|год",
    "month": r"mm|mo|mon|mth|months?|mois|mes|mês|mese|monat|maand|månad|måned|kuukausi|месяц",
    "day": r"dd|days?|date|day[ _.]of[ _.]month|jour|d[ií]a|giorno|tag|dag|päivä|день",
    "hour": r"hh|hr|hours?|heure|hora|stunde",
    "day of year": r"doy|yday|jday|julian([ _.]?da(y|te))?|day[ _.]?of[ _.]?year",
}
# What a row's further times are named after, where the row is one record.
_EVENT = re.compile(
    r"(start|begin|end|finish|stop|set|check|collect|deploy|retriev|install|remov|pick|open|clos"
    r"|arriv|depart|enter|record|updat|creat|modifi|process|sampl|survey|visit|observ)"
    r"(e|e?d|[a-z]?ing|ion|ation|al|ment|ure|up)?"
    r"|from|to|until|in|out|on|off|first|last|initial|final|min|max|entry|birth|death"
    r"|d[ée]but|fin|inicio|anfang|beginn|ende|von|bis",
    re.IGNORECASE,
)
_COUNT = re.compile(
    r"n|no|nr|num|number|of|total|mean|obs|observed|counts?|pop|population|dens|density|abund"
    r"|abundance|biomass|index|cpue|catch|cells|conc|size|per|ml|l|ha|m2|km2",
    re.IGNORECASE,
)
_LABEL = re.compile(
    r"(sub)?(site|plot|station|transect|quadrat|trap|block|rep|replicate|series|culture|colony"
    r"|treatment|tank|jar|flask|cage|pond|lake|location|locality|region|zone|route|stratum|strain"
    r"|group|standort|parcelle|parcela|sitio)([ _.-]?(id|no\.?|nr\.?|number|code|name))?"
    r"|(.+[ _.-])?(id|code|label)",
    re.IGNORECASE,
)


def bare(heading: str) -> str:
    """Take the unit off a heading."""
    match = _WITH_UNIT.fullmatch(heading)
    return match[1] if match else heading


def unit(heading: str) -> str | None:
    """Give the unit in a heading's brackets."""
    match = _WITH_UNIT.fullmatch(heading)
    return match[2] if match else None


def names_time(heading: str) -> bool:
    """Tell whether a heading is a word for time."""
    return bool(_TIME.fullmatch(bare(heading)))


def hints_at_time(heading: str) -> bool:
    """Tell whether a heading has a word for time in it, as ``survey_year`` does."""
    return bool(_HINT.fullmatch(bare(heading)))


def split_time(heading: str) -> tuple[str, str | None] | None:
    """Split ``prey_time`` into its word for time and its qualifier, which ``time`` lacks."""
    name = bare(heading)
    if names_time(name):
        return name.casefold().removesuffix("s"), None
    match = next(filter(None, (form.fullmatch(name) for form in _QUALIFIED)), None)
    if match is None:
        return None
    # A number, as in time.1, tells columns apart but names no species.
    return match["word"].casefold(), None if match["qualifier"].isdigit() else match["qualifier"]


def names_event(qualifier: str) -> bool:
    """Tell whether the qualifier of a time, as in ``start_date``, is an event and no species."""
    return any(map(_EVENT.fullmatch, re.split(r"[\W_]+", qualifier)))


def names_count_of(heading: str, species: str) -> bool:
    """Tell whether a heading says no more than how many there are of a species."""
    rest = re.sub(rf"(?i:{re.escape(species)})[a-z]*", " ", bare(heading))
    return all(map(_COUNT.fullmatch, re.findall(r"[^\W_]+", rest)))


def names_label(heading: str) -> bool:
    """Tell whether a heading is a word for what tells series apart, such as ``site``."""
    return bool(_LABEL.fullmatch(bare(heading)))


def date_part(heading: str) -> str | None:
    """Give the part of a date that a heading names, such as ``month``."""
    name = re.sub(r"(?i)^(survey|sample|sampling|obs|census)[ _.]?", "", bare(heading))
    return next(
        (part for part, form in _DATE_PARTS.items() if re.fullmatch(form, name, re.I)), None
    )
