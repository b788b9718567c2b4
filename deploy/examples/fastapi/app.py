"""A FastAPI service that has each key checked, and charges for what it did.

set -a; . sidecar-data/secrets.env; uvicorn --app-dir deploy/examples/fastapi app:app --port 3000
"""

import os
from typing import Annotated, Any
from uuid import uuid4

import httpx
from fastapi import Body, Depends, FastAPI, Header, HTTPException, Request

app = FastAPI()
sidecar = httpx.AsyncClient(
    base_url=os.environ.get("SIDECAR_URL", "http://127.0.0.1:8470"),
    headers={"X-Internal-Secret": os.environ["INTERNAL_API_SECRET"]},
    timeout=3,
    trust_env=False,
)


async def caller(request: Request, x_api_key: Annotated[str, Header()] = "") -> dict[str, Any]:
    """The answer is never cached: that would accept a key after its revoke was confirmed."""
    question = {"key": x_api_key, "ip": request.client and request.client.host, "scopes": ["words:count"]}
    try:
        answer = await sidecar.post("/v1/verify", json=question)
        verdict = answer.json()
    except (httpx.HTTPError, ValueError):
        raise HTTPException(503, "The key check cannot answer") from None
    if verdict.get("valid") is True:
        return verdict
    if answer.status_code not in (401, 403, 429) or verdict.get("code") == "CALLER_DENIED":
        raise HTTPException(503, "The key check cannot answer")  # a 401 would have the client throw a good key away
    passed_on = {name: value for name, value in answer.headers.items() if name.startswith(("ratelimit-", "retry-"))}
    raise HTTPException(answer.status_code, verdict["message"], passed_on)


async def charge(who: dict[str, Any], costs: dict[str, int]) -> None:
    """Sending it again is safe, since its id counts once."""
    entry = {"id": str(uuid4()), "tenantId": who["tenantId"], "keyId": who["keyId"], "costs": costs}
    for _ in range(3):
        try:
            if (await sidecar.post("/v1/charges", json={"charges": [entry]})).is_success:
                return
        except httpx.HTTPError:
            continue
    raise HTTPException(503, "The charge cannot be stored")


@app.post("/count")
async def count(text: Annotated[str, Body(embed=True)], who: Annotated[dict[str, Any], Depends(caller)]) -> Any:
    words = len(text.split())
    await charge(who, {"words": words})
    return {"tenant": who["tenantId"], "words": words}
