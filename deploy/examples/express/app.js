// An Express service that has each key checked, and charges for what it did.
//
//   npm install express; set -a; . sidecar-data/secrets.env; node deploy/examples/express/app.js
const { randomUUID } = require("node:crypto");
const express = require("express");

const SIDECAR = process.env.SIDECAR_URL ?? "http://127.0.0.1:8470";

function sidecar(path, body) {
  const headers = { "X-Internal-Secret": process.env.INTERNAL_API_SECRET };
  return fetch(SIDECAR + path, { method: "POST", headers, body: JSON.stringify(body), signal: AbortSignal.timeout(3000) });
}

// The answer is never cached: that would accept a key after its revoke was confirmed.
const needs = (...scopes) => async (request, response, next) => {
  const answer = await sidecar("/v1/verify", { key: request.get("X-API-Key"), ip: request.ip, scopes }).catch(() => null);
  const verdict = await answer?.json().catch(() => null);
  if (verdict?.valid === true) {
    request.caller = verdict;
    return next();
  }
  if (![401, 403, 429].includes(answer?.status) || !verdict || verdict.code === "CALLER_DENIED") {
    // A 401 would have the client throw a good key away.
    return response.status(503).json({ detail: "The key check cannot answer" });
  }
  for (const [name, value] of answer.headers) if (/^(ratelimit|retry)-/.test(name)) response.set(name, value);
  response.status(answer.status).json({ detail: verdict.message });
};

// Sending it again is safe, since its id counts once.
async function charge({ tenantId, keyId }, costs) {
  const charges = [{ id: randomUUID(), tenantId, keyId, costs }];
  for (let attempt = 0; attempt < 3; attempt++) {
    if ((await sidecar("/v1/charges", { charges }).catch(() => null))?.ok) return true;
  }
  return false;
}

const app = express();

app.post("/count", needs("words:count"), express.json(), async (request, response) => {
  const words = String(request.body?.text ?? "").split(/\s+/).filter(Boolean).length;
  if (!(await charge(request.caller, { words }))) return response.status(503).json({ detail: "The charge cannot be stored" });
  response.json({ tenant: request.caller.tenantId, words });
});

app.listen(process.env.PORT ?? 3000, "127.0.0.1");
