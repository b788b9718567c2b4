"""A certificate authority for tests, with its files in one folder."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

DAY = timedelta(days=1)


def _named(name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


class Authority:
    def __init__(self, folder, name):
        self._folder, self._name = folder, _named(name)
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._sign(name, name, self._key, x509.BasicConstraints(ca=True, path_length=None))

    def _sign(self, file, name, key, extension):
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            self._name, _named(name), key.public_key(), x509.random_serial_number(), now - DAY, now + DAY
        )
        certificate = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        (self._folder / f"{file}.crt").write_bytes(certificate.public_bytes(Encoding.PEM))
        return certificate

    def issue(self, file, name):
        key = ec.generate_private_key(ec.SECP256R1())
        for suffix, encoding in (("key", Encoding.PEM), ("pk8", Encoding.DER)):
            path = self._folder / f"{file}.{suffix}"
            path.write_bytes(key.private_bytes(encoding, PrivateFormat.PKCS8, NoEncryption()))
            path.chmod(0o600)
        return self._sign(file, name, key, x509.SubjectAlternativeName([x509.DNSName(name)]))

    def revoke(self, file, *certificates):
        now = datetime.now(UTC)
        builder = x509.CertificateRevocationListBuilder(self._name, now - DAY, now + DAY)
        for each in certificates:
            builder = builder.add_revoked_certificate(
                x509.RevokedCertificateBuilder(each.serial_number, now - DAY).build()
            )
        (self._folder / f"{file}.crl").write_bytes(builder.sign(self._key, hashes.SHA256()).public_bytes(Encoding.PEM))


def write_certificate(folder):
    """A new cert.pem and key.pem for 127.0.0.1, signed by itself."""
    key, now, name = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC), _named("sidecar")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - DAY, now + DAY)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False)
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM))
    (folder / "key.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
