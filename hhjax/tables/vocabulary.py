"""The roles that columns play, and the words by which a header hints at what it holds."""

import re
from collections.abc import Iterable

GROUP = "group"
COVARIATE = "covariate"
REQUIRED = {
    "survey": ("size", "infected"),
    "people": ("household", "result"),
    "series": ("time", "tested", "positive"),
}
OPTIONAL = {
    "survey": ("households", "tested"),
    "people": ("person", "time", "size"),
    "series": ("size",),
}
NAMING = ("household", "person", "source", "target", GROUP)  # the roles whose cells are names
ROLES = tuple(dict.fromkeys(role for kind in REQUIRED for role in REQUIRED[kind] + OPTIONAL[kind]))

# A hint only ever words a message or tips a doubtful notice. It never gives a column a role.
_HINTS = {
    "size": r"size|members|resid|occupants|inhabitants|\b(n|num|no) ?(of )?(people|persons)",
    "households": r"\bcounts?\b|freq|weight|households|^n$|^num(ber)?$",
    "household": r"^(?!.*size).*(house|home|famil|compound|dwelling|\bhh|\bh ?id\b|\bpen\b|room)",
    "person": r"person|particip|subject|individ|patient|animal|\bmember\b|\bp ?id\b|^id$|\bname$",
    "time": r"^(?!.*(birth|born)).*(time|date|\b(day|week|month|visit|round|wave)s?\b)",
    "result": r"result|swab|status|carri|coloni|pcr|culture|outcome|\btest\b|infect|\bpos",
    "infected": r"infect|cases|\bpos|carriers|coloni",
    "positive": r"infect|cases|\bpos|carriers|coloni",
    "tested": r"tested|sampled|swabbed",
    "site": r"^(?!.*(birth|swab|body|sampl)).*(village|cluster|\bsite|district|\bward|communit|"
    r"region|\barea\b|\btown|\bcity|county|country|province|\bzone|\bfarm\b|\bcent(re|er)\b|hamlet|"
    r"locality|settlement|neighbou?rhood)",
    "trait": r"sex|gender|\bage|\brole\b|relation|adult|child|occupation|educ|school|ethnic|relig|"
    r"hiv|vacc|sympt|antibio|smok|marital|species|strain|sero|income|wealth|rooms",
    "occasion": r"\b(visit|round|wave|season|phase|period|year|month|week|day|date|time)|interview|"
    r"nurse|worker|\blab|plate|specimen|sample",
}
_TIME_CLUES = ("date", r"\b(day|week|month)s?\b", "time")  # from the surest down


def hints_at(header: str, what: str) -> bool:
    return bool(re.search(_HINTS[what], _words(header)))


def likeliest_first(headers: Iterable[str], what: str) -> list[str]:
    """Those that hint at `what`. A date is a better time than the number of a visit is."""
    hinted = [header for header in headers if hints_at(header, what)]
    if what != "time":
        return hinted

    def rank(header: str) -> int:
        words = _words(header)
        return next((i for i, clue in enumerate(_TIME_CLUES) if re.search(clue, words)), 3)

    return sorted(hinted, key=rank)


def _words(header: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z\d])|[_.]", " ", header[:200]).casefold()


def part(role: str, index: int) -> str:
    """The key of one of several columns that share a role."""
    return f"{role} {index}"


def role_of(key: str) -> str:
    return key.partition(" ")[0]
