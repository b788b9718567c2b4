"""Keyed hashing and encryption of what the store keeps."""

import binascii
import hmac
import os
from collections.abc import Iterator, Sequence

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from sidecar.core.errors import Unavailable

_NONCE_BYTES = 12


class Pepper:
    def __init__(self, secret: str) -> None:
        self._secret = secret.encode()
        self._lookup = HMAC(self._derive(b"lookup"), hashes.SHA256())
        self._cipher = AESGCM(self._derive(b"seal"))
        self.id = self._derive(b"id")[:16].hex()

    def _derive(self, purpose: bytes) -> bytes:
        return HKDF(hashes.SHA256(), 32, salt=None, info=b"apikey-sidecar " + purpose).derive(self._secret)

    def lookup(self, material: bytes) -> str:
        mac = self._lookup.copy()  # half the cost of keying a new one
        mac.update(material)
        return mac.finalize().hex()

    def foreign_hmac(self, key: str) -> bytes:
        """The hash that an application made of a key with this same secret, before the key was imported."""
        return hmac.digest(self._secret, key.encode(), "sha256")

    def backup_mac(self) -> hmac.HMAC:
        return hmac.new(self._derive(b"backup"), digestmod="sha256")

    def seal(self, plain: bytes) -> str:
        nonce = os.urandom(_NONCE_BYTES)
        return binascii.b2a_base64(nonce + self._cipher.encrypt(nonce, plain, None), newline=False).decode()

    def unseal(self, sealed: str) -> bytes:
        raw = binascii.a2b_base64(sealed)
        return self._cipher.decrypt(raw[:_NONCE_BYTES], raw[_NONCE_BYTES:], None)


class MissingPepper(Unavailable):
    def __init__(self, version: int) -> None:
        super().__init__(
            f"the store uses a pepper (hash version {version}) that is in neither "
            "KEY_HASH_SECRET nor KEY_HASH_SECRET_NEW"
        )


class Peppers:
    """The peppers that this process holds: KEY_HASH_SECRET, then its successor if there is one."""

    def __init__(self, secrets: Sequence[str]) -> None:
        self._by_id = {pepper.id: pepper for pepper in map(Pepper, secrets)}

    def __iter__(self) -> Iterator[Pepper]:
        return iter(self._by_id.values())

    def named(self, pepper_id: str, version: int) -> Pepper:
        if pepper_id not in self._by_id:
            raise MissingPepper(version)
        return self._by_id[pepper_id]
