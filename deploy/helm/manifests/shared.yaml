# The sidecar as a Deployment of its own, shared by an ingress controller and by services that validate keys.
# Set the image, trusted_proxies and public_url, and create the Secret:
#
#   kubectl create secret generic apikey-sidecar --from-literal=DATABASE_URL=postgresql://... \
#     --from-literal=KEY_HASH_SECRET="$(openssl rand -hex 32)" \
#     --from-literal=INTERNAL_API_SECRET="$(openssl rand -hex 32)" \
#     --from-literal=SIDECAR_ADMIN_TOKEN="$(openssl rand -hex 32)"
#
# `make recipes` renders deploy/kubernetes/shared.yaml from the chart, with deploy/helm/manifests/shared.yaml as its values.
name: apikey-sidecar
image: {tag: VERSION}
restartOnChange: false
drain: ""
terminationGracePeriodSeconds: 30
networkPolicy:
  namespaces: [ingress-nginx, monitoring]
settings: |
  [server]
  trusted_proxies = ["10.244.0.0/16"]  # where the proxy's pods are; the network policy narrows it
  public_url = "https://api.example.com"
  drain = "10s"  # time for the Service to stop sending requests here

  # For ingress-nginx.yaml. Remove both lines for nginx, Caddy or Traefik; set the dialect to "envoy" for Envoy.
  [check]
  dialect = "original-url"
  plain_statuses = true

  [[routes]]
  path = "/health"
  public = true

  [[routes]]
  path = "/v1/projects/{tenant}/**"

  [[routes]]
  path = "/**"
