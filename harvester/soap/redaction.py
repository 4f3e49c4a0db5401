"""Keeps secrets that a server echoes out of logs, errors and the journal."""

import html
import re
from collections.abc import Iterable
from urllib.parse import quote
from xml.sax.saxutils import escape

from lxml import etree

_MASK = "[redacted]"
_PASSWORD_ELEMENT = re.compile(rb"(<[\w.:-]*Password\b[^>]*>)[^<]+")


class Redactor:
    """Replaces secrets with a mask, also where they are escaped for XML, HTML or a URL."""

    def __init__(self, secrets: Iterable[str]) -> None:
        forms = {
            form
            for secret in filter(None, secrets)
            for once in (secret, escape(secret), html.escape(secret), quote(secret, safe=""))
            for form in (once, escape(once), escape(once, {'"': "&quot;", "'": "&apos;"}))
        }
        self._forms = sorted(forms, key=len, reverse=True)

    def text(self, text: str) -> str:
        """Return the text with each secret, plain or escaped, replaced by `[redacted]`."""
        for form in self._forms:
            text = text.replace(form, _MASK)
        return text

    def fault(self, document: etree._Element) -> bytes:
        """Mask the secrets in a SOAP fault's parsed `document`, in place, and return it as XML.

        The fault code, the error code and the transaction id are not masked.
        """
        for element in document.iter():
            element.tail = element.tail and self.text(element.tail)
            # A short numeric password must not hide the codes that CCEE's support asks for.
            if not str(element.tag).endswith(("faultcode", "errorCode", "transactionId")):
                element.text = element.text and self.text(element.text)
            for name, value in element.items():
                element.set(name, self.text(value))
        return etree.tostring(document, encoding="utf-8")

    @staticmethod
    def reply(body: bytes) -> bytes:
        """Mask any `Password` element of a data reply. Other values never change."""
        # Finding one byte is far faster than finding a word, and Portuguese hardly uses "w".
        if b"Passw" not in body[: body.rfind(b"w") + 1]:
            return body
        return _PASSWORD_ELEMENT.sub(rb"\1" + _MASK.encode(), body)
