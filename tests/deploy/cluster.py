"""A real Kubernetes API server and its etcd, on loopback. It admits and stores objects; nothing runs them."""

import json
import signal
import ssl
import subprocess
from contextlib import ExitStack, suppress

import httpx

from tests.support.certificates import write_certificate
from tests.support.programs import ROOT, Program, clean_environment, free_port, need
from tests.support.waiting import wait_until

CHART = ROOT / "deploy/helm/apikey-sidecar"
_TOKEN = "token-for-tests"


def helm(*arguments, values=None, **environment):
    """The finished process."""
    given = () if values is None else ("--values", "-")
    command = [need("helm"), *map(str, arguments), *given]
    options = {"input": json.dumps(values), "capture_output": True, "text": True, "timeout": 240}
    return subprocess.run(command, env=clean_environment() | environment, **options)


class Cluster(ExitStack):
    def __init__(self, directory):
        super().__init__()
        self._directory, self._port = directory, free_port()

    def _run(self, name, port, **flags):
        command = [need(name), *(f"--{flag.replace('_', '-')}={value}" for flag, value in flags.items())]
        program = Program(command, self._directory / f"{name}.log", port, cwd=self._directory).launch()
        self.callback(program.stop, signal.SIGKILL)
        return program.wait_ready()

    def start(self):
        etcd, peers = free_port(), f"http://127.0.0.1:{free_port()}"
        store = f"http://127.0.0.1:{etcd}"
        write_certificate(self._directory)
        (self._directory / "tokens.csv").write_text(f"{_TOKEN},admin,admin,system:masters\n")
        self._run(
            "etcd",
            etcd,
            listen_client_urls=store,
            advertise_client_urls=store,
            listen_peer_urls=peers,
            unsafe_no_fsync="true",
        )
        self._server = self._run(
            "kube-apiserver",
            self._port,
            etcd_servers=store,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            endpoint_reconciler_type="none",  # which would refuse loopback
            secure_port=self._port,
            tls_cert_file="cert.pem",
            tls_private_key_file="key.pem",
            token_auth_file="tokens.csv",
            service_account_key_file="cert.pem",
            service_account_signing_key_file="key.pem",
            service_account_issuer="https://127.0.0.1",
            service_cluster_ip_range="10.0.0.0/24",
        )
        url, certificate = f"https://127.0.0.1:{self._port}", str(self._directory / "cert.pem")
        trust, login = ssl.create_default_context(cafile=certificate), {"Authorization": f"Bearer {_TOKEN}"}
        self.api = self.enter_context(httpx.Client(base_url=url, headers=login, verify=trust, timeout=60))
        self._login = {"HELM_KUBEAPISERVER": url, "HELM_KUBECAFILE": certificate, "HELM_KUBETOKEN": _TOKEN}
        wait_until(self._is_ready, seconds=120)
        return self

    def _is_ready(self):
        assert self._server.process.poll() is None, self._server.log
        with suppress(httpx.TransportError):
            return self.api.get("/readyz").status_code == 200

    def create(self, path, name, **fields):
        made = self.api.post(path, json={**fields, "metadata": {"name": name} | fields.get("metadata", {})})
        assert made.status_code == 201, made.text

    def restricted_namespace(self, name):
        labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
        self.create("/api/v1/namespaces", name, metadata={"labels": labels})
        self.create(f"/api/v1/namespaces/{name}/serviceaccounts", "default")  # a controller's job

    def define(self, group, kind):
        """A stand-in for an operator's resource, which takes any fields."""
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        plural, versions = f"{kind.lower()}s", [{"name": "v1", "served": True, "storage": True, "schema": schema}]
        spec = {"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}, "versions": versions}
        self.create("/apis/apiextensions.k8s.io/v1/customresourcedefinitions", f"{plural}.{group}", spec=spec)
        wait_until(lambda: self.api.get(f"/apis/{group}/v1/{plural}").status_code == 200)

    def helm(self, *arguments, values=None):
        own = {"HOME": str(self._directory), "KUBECONFIG": str(self._directory / "none")}
        return helm(*arguments, values=values, **own, **self._login)
