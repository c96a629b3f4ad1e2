"""The .zarray and .zattrs files that this process has seen, by the digest of their content.

S3 lists a file with its MD5 as its ETag, so one that is known need not be fetched. Any other
ETag, as under encryption, matches nothing here.
"""

import hashlib
import json
from typing import Any

_MOST_FILES = 1024
_known: dict[str, bytes] = {}


def metadata_file(content: Any) -> bytes:
    """The one form in which we write these, so that .zmetadata tells what the files hold."""
    file = json.dumps(content, indent=2, sort_keys=True).encode()
    if len(_known) >= _MOST_FILES:
        _known.clear()
    _known[hashlib.md5(file, usedforsecurity=False).hexdigest()] = file
    return file


def known_file(etag: str | None) -> bytes | None:
    return _known.get((etag or "").strip('"'))
