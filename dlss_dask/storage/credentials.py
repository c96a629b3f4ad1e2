"""Keeps credentials out of messages, logs and stores."""

import os
import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

_SECRET_NAME = re.compile("key|secret|token|password|credential|auth|signature", re.IGNORECASE)


def without_credentials(text: str) -> str:
    """`text` with the user, password and query of every URL in it left out."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    text = re.sub(r"(https?://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)
    return re.sub(r"(://[^\s?'\"]*)\?\w+=[^\s'\"]*", r"\1", text)  # else ? is part of a name


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(name)):
            yield value


def redact_secrets(text: str, url: str, options: Mapping[str, Any]) -> str:
    """`text` without any credential that reaching `url` may use."""
    from_environment = {k: v for k, v in os.environ.items() if k.startswith(("AWS_", "FSSPEC"))}
    in_url = map(unquote, re.findall(r"://[^/:@]*:([^/]+)@", url))
    for secret in (*_secrets(options), *_secrets(from_environment), *in_url):
        text = text.replace(secret, "***")
    return without_credentials(text)
