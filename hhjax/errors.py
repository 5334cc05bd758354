"""What hhjax raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class SettingError(InputError):
    """Bad input traced to one config key, so that the config reader can add its file and line."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


class Unavailable(InputError):
    """A file that may be sound but cannot be used now, so that --force is no remedy."""


class RunError(RuntimeError):
    """Sound input whose work could not be finished, as on a full disk."""


class ResultWarning(UserWarning):
    """A result that should not be taken at face value."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest valid one, and the whole list."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = difflib.get_close_matches(word.casefold()[:100], by_folded, n=1, cutoff=0.5)
    guess = f"Did you mean '{by_folded[near[0]]}'? " if near else ""
    return f"{guess}The choices are {', '.join(by_folded.values())}."
