"""Keeps users, passwords and tokens out of what is printed or saved."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any
from urllib.parse import unquote

SCHEME = r"[a-zA-Z][\w+.-]{1,30}://"
#: A password may hold a slash, so only a port or a bare host ends the search for it.
_USER = re.compile(rf"({SCHEME})((?:[^/?#:\s]*:(?!\d+[/?])[^@\s]*|[^/?#\s]*)(?:@[^/?#\s]*)*)@")
_QUERY = re.compile(rf"({SCHEME}[^\s?#]*)[?#]([^\s'\"]*)")


def without_secrets(text: str, words: Iterable[str] = (), options: Any = None) -> str:
    """Take users, passwords and queries out of URLs.

    Those of the URLs among `words` go wherever they stand, and so does any text in `options`.
    """
    text, secrets = _QUERY.sub(r"\1", _USER.sub(r"\1", text)), list(_texts_in(options))
    for word in words:
        if user := _USER.search(word):
            secrets += [user[2] + "@", user[2].partition(":")[2]]
        if query := _QUERY.search(_USER.sub(r"\1", word)):
            secrets += [query[2], *(own.partition("=")[2] for own in query[2].split("&"))]
    for secret in (form for own in secrets for form in (own, unquote(own))):
        # Something as short as the `1` of `?dl=1` is no secret, and may be part of the cause.
        text = text.replace(secret, "***") if len(secret) > 3 else text
    return text


def _texts_in(options: Any) -> Iterator[str]:
    if isinstance(options, str):
        yield options
    elif isinstance(options, Mapping | list | tuple):
        for value in options.values() if isinstance(options, Mapping) else options:
            yield from _texts_in(value)
