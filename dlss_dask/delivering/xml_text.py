"""Users' text in markup."""

import re

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def xml_safe(text: str) -> str:
    """`text` with a space for each character that XML 1.0 forbids even when it is escaped."""
    return _NOT_IN_XML.sub(" ", text)
