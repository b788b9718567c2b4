"""The ways in which other systems hash keys, and what an imported key is filed under until it is first used."""

import base64
import hashlib
import hmac
from collections.abc import Iterator, Sequence
from enum import StrEnum

import argon2
import bcrypt
import mmh3

from sidecar.core.pepper import Peppers

_BCRYPT_READS = 72


class Scheme(StrEnum):
    """How a stored secret was hashed. All but the first come from imports, and need the raw key once."""

    SHA256 = "sha256"
    SHA512 = "sha512"
    HMAC_SHA256 = "hmac-sha256"
    BCRYPT = "bcrypt"
    ARGON2 = "argon2"
    PBKDF2 = "pbkdf2"
    MURMUR64 = "murmur64"
    MURMUR128 = "murmur128"
    SHA256_TAIL = "sha256-tail"  # of the key without its first characters


SLOW_SCHEMES = (Scheme.BCRYPT, Scheme.ARGON2, Scheme.PBKDF2)
DIGEST_BYTES = {Scheme.SHA256: 32, Scheme.SHA512: 64, Scheme.HMAC_SHA256: 32, Scheme.MURMUR64: 8, Scheme.MURMUR128: 16}


def material_of(scheme: Scheme, value: bytes) -> bytes:
    """What a secret is found by: its hash, behind whatever was not hashed, or for the salted schemes the key's prefix.

    Foreign values are tagged and never 32 bytes long, so none can be presented as a `hashedKey`.
    """
    if scheme is Scheme.SHA256:
        return value
    return ("prefix" if scheme in SLOW_SCHEMES else scheme.value).encode().ljust(33, b":") + value


def digests_of(scheme: Scheme, text: str, held: Peppers) -> list[bytes]:
    """For an unsalted scheme. An HMAC may have been made with any of the peppers."""
    if scheme is Scheme.HMAC_SHA256:
        return [pepper.foreign_hmac(text) for pepper in held]
    if scheme is Scheme.MURMUR64 or scheme is Scheme.MURMUR128:  # in the byte order of Go's murmur3 package
        halves = mmh3.mmh3_x64_128_utupledigest(text.encode(), 0)
        return [b"".join(half.to_bytes(8) for half in halves)[: DIGEST_BYTES[scheme]]]
    return [(hashlib.sha512 if scheme is Scheme.SHA512 else hashlib.sha256)(text.encode()).digest()]


def foreign_materials(key: str, schemes: Sequence[tuple[Scheme, int]], held: Peppers) -> Iterator[bytes]:
    """What an imported key could be filed under, given the store's schemes with their lengths of prefix."""
    for scheme, length in schemes:
        prefix = key[:length].encode()
        if scheme in SLOW_SCHEMES:
            yield material_of(scheme, prefix)
        else:
            yield from (material_of(scheme, prefix + digest) for digest in digests_of(scheme, key[length:], held))


def verifier_of(salted_hash: bytes, unhashed: int) -> bytes:
    """`unhashed` counts the key's first characters that the hash leaves out."""
    return b"%d:%s" % (unhashed, salted_hash) if unhashed else salted_hash


def verifies(scheme: Scheme, verifier: bytes, key: str) -> bool:
    """Slow. Raises Argon2Error if the hash cannot be computed now."""
    try:
        if verifier[:1].isdigit():
            unhashed, verifier = verifier.split(b":", 1)
            key = key[int(unhashed) :]
        if scheme is Scheme.BCRYPT:
            return bcrypt.checkpw(key.encode()[:_BCRYPT_READS], verifier)  # as the libraries that made the hash cut it
        if scheme is Scheme.PBKDF2:
            name, rounds, salt, expected = verifier.split(b"$")
            derived = hashlib.pbkdf2_hmac(name.decode().removeprefix("pbkdf2_"), key.encode(), salt, int(rounds))
            return hmac.compare_digest(base64.b64encode(derived), expected)
        return argon2.PasswordHasher().verify(verifier, key)
    except (ValueError, argon2.exceptions.VerifyMismatchError):
        return False


def identifies(scheme: Scheme, key: str) -> bool:
    """Whether no other text could have matched the same hash."""
    return len(key) < _BCRYPT_READS if scheme is Scheme.BCRYPT else scheme not in (Scheme.MURMUR64, Scheme.MURMUR128)
