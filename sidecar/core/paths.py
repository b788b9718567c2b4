"""Reading a request's target and host. What proxy and upstream could read differently is refused, not normalised."""

import re
from urllib.parse import unquote_to_bytes

ENCODED_SLASH = "\x1f"
"""Stands for %2F inside a segment. No path that gets this far holds a control character of its own."""

_PLAIN = re.compile(rb"(/[A-Za-z0-9_./~:@!$&'()*+,=-]*+)(?:\?[!-~]*+)?")
_RAW_FAULT = re.compile(rb"[\x00-\x20\x7f#]")
_BAD_ESCAPE = re.compile(rb"%(?![0-9A-Fa-f]{2})")
_SLASH_ESCAPE = re.compile(rb"%2[Ff]")
_ESCAPE = re.compile(rb"%[0-9A-Fa-f]{2}")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_FAULTS = (
    (re.compile(r"//"), "an empty segment"),
    (re.compile(r"/\.\.? *(?:/|$)"), "a dot segment"),
    (_CONTROL, "a control character"),
    (re.compile(r"\\"), "a backslash"),
    (re.compile(r";"), "a semicolon"),
    (re.compile(r"%(?:25)*(?:2e|2f|5c)", re.IGNORECASE), "a twice-encoded dot, slash or backslash"),
)
_DOT_SEGMENT = re.compile(r"(?:^|[/\\])\.\.? *(?:[/\\;?#]|$)")
_MOST_DECODINGS = 4
_HOST = re.compile(rb"([A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*+|\[[0-9A-Fa-f:.]+\])\.?(?::[0-9]{0,5})?")


class BadTail(ValueError):
    """No setting would admit it."""


def read_path(target: bytes, allow_encoded_slashes: bool = False) -> str:
    """The path, decoded once, without query or trailing slash (so the root is empty)."""
    if (plain := _PLAIN.fullmatch(target)) and "//" not in (path := plain[1].decode()) and "/." not in path:
        return path.removesuffix("/")
    raw = target.partition(b"?")[0]
    if not raw.startswith(b"/"):
        raise ValueError("the path does not start with '/'")
    # A blank in the query too: it is how two values of a repeated header are joined.
    if _RAW_FAULT.search(raw) or b" " in target:
        raise ValueError("the path holds a blank, a control character or '#'")
    if _BAD_ESCAPE.search(raw):
        raise ValueError("the path holds a bad percent-escape")
    try:
        raw.decode()  # or a character could be half raw and half escaped
        pieces = [unquote_to_bytes(piece).decode() for piece in _SLASH_ESCAPE.split(raw)]
    except UnicodeDecodeError:
        raise ValueError("the path is not UTF-8") from None
    if len(pieces) > 1 and not allow_encoded_slashes:
        raise ValueError("the path holds an encoded slash (see check.allow_encoded_slashes)")
    decoded = "/".join(pieces)
    for pattern, fault in _FAULTS:
        if pattern.search(decoded):
            raise ValueError(f"the path holds {fault}")
    return ENCODED_SLASH.join(pieces).removesuffix("/")


def read_raw_tail(target: bytes, segments: int) -> tuple[str, set[str]]:
    """For a path whose part after so many segments may hold anything encoded.

    Gives the path as `read_path` would, and every path that an application might make of it by decoding and tidying.
    """
    parts = target.partition(b"?")[0].split(b"/", segments + 1)
    if len(parts) <= segments + 1 or b" " in target:
        raise ValueError("the path has no tail, or holds a blank")
    head, tail = read_path(b"/".join(parts[:-1]) + b"/"), parts[-1]
    read_path(b"/" + _ESCAPE.sub(b"-", tail))  # what is not encoded is held to the usual rules
    readings, decoded = set(), tail
    for _ in range(_MOST_DECODINGS):
        decoded = unquote_to_bytes(decoded)
        text = decoded.decode(errors="replace")
        if _DOT_SEGMENT.search(text) or _CONTROL.search(text) or "\ufffd" in text:
            raise BadTail("the path holds a dot segment, a control character or bad UTF-8, once it is decoded")
        for reading in (text, re.split(r"[?#]", text)[0]):
            for step in (reading, re.sub(r";[^/]*", "", reading), re.sub(r";[^/]*", "", reading.replace("\\", "/"))):
                readings |= {f"{head}/{step}".removesuffix("/"), re.sub("//+", "/", f"{head}/{step}").removesuffix("/")}
        if not _ESCAPE.search(decoded):
            once = ENCODED_SLASH.join(unquote_to_bytes(piece).decode() for piece in _SLASH_ESCAPE.split(tail))
            return f"{head}/{once}".removesuffix("/"), readings
    raise BadTail("the path is encoded too many times")


def read_host(host: bytes) -> str:
    """The host in lower case, without its port or final dot."""
    match = _HOST.fullmatch(host)
    if not match:
        raise ValueError("the host is not a host name or address")
    return match[1].decode().lower()
