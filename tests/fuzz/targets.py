"""What must hold for any bytes given to a parser of ours, with inputs to start from."""

import io
import ipaddress
import re
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from sidecar.config.database_url import parse_database_url
from sidecar.core import addresses, keyformat, times
from sidecar.core.errors import SetupError
from sidecar.core.limits import check_window, window_around
from sidecar.core.paths import ENCODED_SLASH, read_host, read_path
from sidecar.maintenance.importing.options import Options
from sidecar.maintenance.importing.reader import read_entries
from sidecar.maintenance.importing.report import Report
from sidecar.server.parser import MAX_HEAD, MAX_HEADERS, Parser

NOW = 1_800_000_000_000


def as_text(data):
    return data.decode(errors="surrogateescape")


def keys(data):
    text = data.decode(errors="replace")
    if keyformat.has_key_shape(text):
        assert text not in repr(keyformat.label_of(text, "")) or text in repr(keyformat.label_of("-" * 16, ""))
    assert keyformat.fingerprint_of_stranger(text) is None or keyformat.has_checksum(text)
    with suppress(ValueError):
        assert not keyformat.is_mistyped(keyformat.mint(keyformat.check_prefix(text)).secret)


def networks(data):
    text = as_text(data)
    address = addresses.client_address(1, text, (1, 2))
    assert addresses.parse_address(addresses.format_address(address)) == address
    try:
        checked = addresses.check_network(text)
    except ValueError:
        return
    network, ranges = ipaddress.ip_network(checked), addresses.compile_ranges([checked])
    assert ranges[1] - ranges[0] == network.num_addresses
    assert addresses.contains(ranges, addresses.parse_address(str(network[0])))


def paths(data):
    with suppress(ValueError):
        assert not set(read_host(data)) & set(" /?#@")
    try:
        path = read_path(data, allow_encoded_slashes=True).replace(ENCODED_SLASH, "/")
    except ValueError:
        return
    assert path.removesuffix("/") == unquote(data.partition(b"?")[0].decode()).removesuffix("/")
    assert not re.search(r"//|/\.\.?(/|$)|[\\;\x00-\x1f]", path)


def durations(data):
    text = as_text(data)
    with suppress(ValueError):
        assert times.parse_duration(times.format_duration(ms := times.parse_duration(text))) == ms
    with suppress(ValueError):
        assert times.parse_time(times.format_time(ms := times.parse_time(text))) == ms
    with suppress(ValueError):
        start, end = window_around(check_window(text), NOW)
        assert start <= NOW < end


def database_urls(data):
    for text in (as_text(data), f"postgresql://user:{as_text(data[:8])}hunter2{as_text(data[8:16])}@db/keys"):
        try:
            url = parse_database_url(text)
        except SetupError as error:
            shown = str(error)
        else:
            shown = url.where
            with suppress(ValueError):  # which the driver reports, as a store that cannot be opened
                assert urlsplit(url.dsn).scheme == "postgresql"
        assert "hunter2" not in shown or b"hunter2" in data


def import_files(data):
    for options in (Options(), Options(scheme="raw", tenant="t", encoding="cp1252", date_order="dmy")):
        report = Report()
        entries = list(read_entries(io.BufferedReader(io.BytesIO(data)), options, NOW, report))
        assert len(entries) == report.rows or report.problem_count
        assert all(entry.key.id and entry.key.tenant_id and entry.key.name for entry in entries)


def http(data):
    """However the bytes are cut up, the same requests come out."""

    def parse(size):
        requests = []
        parser = Parser({}, requests.append)
        denial = next(filter(None, (parser.feed(data[at : at + size]) for at in range(0, len(data), size))), None)
        return [(request.scope, request.body) for request in requests if request.complete], denial

    assert len(data) > MAX_HEAD or data.count(b"\n") > MAX_HEADERS or parse(len(data) or 1) == parse(7)


HASH = b"ab" * 32
SAMPLES = {
    keys: [b"sck_" + b"0" * 49, b"sk_int_abcdefghijkl_" + b"x" * 49, b"slk_", b"co_sk_"],
    networks: [b"10.0.0.0/8", b"::ffff:10.0.0.0/104", b"[2001:db8::1%eth0]:80, 192.0.2.1:1", b"2001:db8::/32"],
    paths: [b"/a/%C3%A9%2Fb/?x=..", b"/a/%2e%2E/b;c", b"Example.com.:80", b"[::1]:1"],
    durations: [b"1.5h", b"500ms", b"month", b"2030-01-31T12:00:00.5+01:00"],
    database_urls: [b"'postgres+asyncpg://u:p@[::1]:1,h/d?ssl=true&sslrootcert=system&schema=s'", b"@a/?b=#"],
    import_files: [
        b'id,tenantId,hashedKey,scopes,expiresAt,status\r\n1,t,%s,"{a,b}",01/02/2030,active\r\n' % HASH,
        b'[{"_id": {"$oid": "1"}, "userId": "u", "keyHash": "%s", "createdAt": {"$date": 1700000000000}}]' % HASH,
    ],
    http: [
        b"POST /a?b HTTP/1.1\r\nHost: x\r\nConnection: upgrade\r\nUpgrade: x\r\nContent-Length: 1\r\n\r\nx"
        b"GET http://h HTTP/1.0\r\n\r\n",
        b"PUT /%41 HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1;a\r\nx\r\n0\r\nT: v\r\n\r\n",
    ],
}  # fmt: skip
