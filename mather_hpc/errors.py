"""The ways a run ends early. Every message names the cause and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class MatherError(Exception):
    """The computation failed."""

    exit_status = 1


class InputError(MatherError, ValueError):
    """The case, the data or the command line has to be changed."""

    exit_status = 2


class Stopped(MatherError):
    """The run stopped on request, with its finished work saved."""

    exit_status = 75


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that `word` was most likely meant to be."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    return by_lowercase[get_close_matches(word.lower(), by_lowercase, n=1, cutoff=0)[0]]


def shorten(text: object, width: int = 60) -> str:
    """A user's text, cut to fit into a message."""
    line = " ".join(str(text).split())
    return line if len(line) <= width else line[: width - 3] + "..."
