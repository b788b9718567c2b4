"""Recognising a stored hash, or a key that was kept in clear."""

import base64
import re
from typing import NamedTuple

from sidecar.core.keyformat import DEFAULT_PREFIX, digest_of, has_key_shape, is_mistyped
from sidecar.core.pepper import Scheme, material_of
from sidecar.maintenance.importing.cells import text
from sidecar.maintenance.importing.columns import IGNORE, plain

RAW = "raw"
_ALGORITHMS = {
    **{plain(scheme): scheme.value for scheme in Scheme},
    **dict.fromkeys(("raw", "plain", "plaintext"), RAW),
    **dict.fromkeys(("argon2id", "argon2i", "argon2d"), Scheme.ARGON2.value),
    **dict.fromkeys(("hs256", "sha256hmac"), Scheme.HMAC_SHA256.value),
}
# Django puts the name of its hasher in front.
_MARKER = re.compile(r"(sha256|sha512|hmac-sha256)(?:\$\$?|:)|(?:bcrypt\$)?(?=\$2[aby]\$)|(?:argon2)?(?=\$argon2)")
_OTHER_MARKER = re.compile(r"\$?(pbkdf2|scrypt|bcrypt_sha256|md5|sha1)[\w-]{0,10}[$:]")
_SHA256 = Scheme.SHA256
_PLAIN_SHA256 = re.compile(r"[0-9a-fA-F]{64}").fullmatch
_HEX = re.compile(r"(?:\\{1,2}x|0x)?([0-9a-fA-F]+)")
_BASE64 = re.compile(r"([A-Za-z0-9+/]+|[A-Za-z0-9_-]+)={0,2}")
_BCRYPT = re.compile(r"\$2[aby]\$([0-9]{2})\$[./A-Za-z0-9]{53}")
_ARGON2 = re.compile(
    r"\$argon2(?:id|i|d)(?:\$v=[0-9]{2})?\$((?:[mtp]=[0-9]{1,9},?){3})(\$[A-Za-z0-9+/]{11,200}\$[A-Za-z0-9+/]{16,200})"
)
_MOST_BCRYPT_COST = 16
_MOST_ARGON2_KIB = 256 * 1024
_MOST_ARGON2_WORK = 16 * _MOST_ARGON2_KIB


class Hashed(NamedTuple):
    scheme: Scheme
    material: bytes
    verifier: bytes | None = None
    raw: str | None = None


def algorithm(cell: object) -> str:
    if (scheme := _ALGORITHMS.get(plain(text(cell)))) is None:
        raise ValueError(f"expected one of {RAW}, {', '.join(Scheme)}")
    return scheme


def _digest(value: str, size: int) -> bytes | None:
    if (found := _HEX.fullmatch(value)) and len(found[1]) == 2 * size:
        return bytes.fromhex(found[1])
    if (found := _BASE64.fullmatch(value)) and len(found[1]) == (4 * size + 2) // 3:
        standard = found[1].replace("-", "+").replace("_", "/")
        digest = base64.b64decode(standard + "==")
        # The last character has spare bits, which an encoder leaves clear and a key of this length mostly does not.
        return digest if base64.b64encode(digest).decode().rstrip("=") == standard else None
    return None


def _verifier(scheme: Scheme, value: str) -> bytes:
    """Whoever knows a key's prefix can make the server check its hash, so the cost of that is bounded."""
    if scheme is Scheme.BCRYPT and (found := _BCRYPT.fullmatch(value)):
        if not 4 <= int(found[1]) <= _MOST_BCRYPT_COST:
            raise ValueError(f"the cost of a bcrypt hash must be from 4 to {_MOST_BCRYPT_COST}")
        return value.encode()
    if scheme is Scheme.ARGON2 and (found := _ARGON2.fullmatch(value)):
        costs = {name: int(number) for name, number in re.findall(r"(\w)=([0-9]+)", found[1])}
        memory, passes, lanes = (costs.get(name, 0) for name in "mtp")
        if not (
            8 * lanes <= memory <= _MOST_ARGON2_KIB and 0 < memory * passes <= _MOST_ARGON2_WORK and 0 < lanes <= 64
        ):
            raise ValueError("an Argon2 hash may take at most 256 MiB, 4 GiB over all its passes, and 64 lanes")
        # Some libraries write the costs in another order, which the reference one refuses.
        return f"{value[: found.start(1)]}m={memory},t={passes},p={lanes}{found[2]}".encode()
    raise ValueError(f"is not a whole {scheme} hash")


def _scheme_of(value: str, named: str | None, flag: str | None) -> tuple[str, str]:
    """The scheme, and the hash without its marker."""
    if named and flag and named != flag and (named, flag) != (Scheme.SHA256, Scheme.HMAC_SHA256):
        raise ValueError(
            f"the row says {named} and --scheme says {flag}: drop --scheme, or --map that column to {IGNORE}"
        )
    stated = flag or named
    if marker := _MARKER.match(value):
        value = value[marker.end() :]
        marked = marker[1] or (Scheme.BCRYPT if value.startswith("$2") else Scheme.ARGON2)
        if stated == RAW or (named and marked not in (named, flag)):
            raise ValueError(f"is marked as a {marked} hash, and is said to be {stated}")
        return (stated if (marked, stated) == (Scheme.SHA256, Scheme.HMAC_SHA256) and stated else marked), value
    if other := _OTHER_MARKER.match(value):
        raise ValueError(f"{other[1]} hashes cannot be imported: leave these rows out, and issue new keys")
    return stated or Scheme.SHA256, value


def read_secret(value: str, named: str | None, flag: str | None, prefix: str | None) -> Hashed:
    """`named` is the row's hashAlgo, and `flag` is --scheme."""
    if (named or _SHA256) == _SHA256 == (flag or _SHA256) and _PLAIN_SHA256(value):  # by far the commonest
        return Hashed(_SHA256, bytes.fromhex(value))
    name, value = _scheme_of(value, named, flag)
    if name == RAW:
        if not has_key_shape(value):
            raise ValueError("a key must be 16 to 512 visible ASCII characters, or it could never be accepted")
        if is_mistyped(value):
            raise ValueError(
                f"a key that starts {DEFAULT_PREFIX} must end in our checksum, or it could never be accepted"
            )
        return Hashed(Scheme.SHA256, digest_of(value), raw=value)
    scheme = Scheme(name)
    if scheme is Scheme.BCRYPT or scheme is Scheme.ARGON2:
        verifier = _verifier(scheme, value)
        if not prefix or not re.fullmatch(r"[!-~]{1,64}", prefix) or prefix.endswith(("...", "*")):
            raise ValueError(f"{scheme} hashes are found by prefix, a column with just the key's first characters")
        return Hashed(scheme, material_of(scheme, prefix.encode()), verifier)
    if digest := _digest(value, 64 if scheme is Scheme.SHA512 else 32):
        return Hashed(scheme, material_of(scheme, digest))
    hint = "for SHA-512, use --scheme sha512" if _digest(value, 64) else "for the keys themselves, use --scheme raw"
    raise ValueError(f"is not a {scheme} hash in hex or base64; {hint}")
