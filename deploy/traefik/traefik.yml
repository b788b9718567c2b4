# Traefik in front of an application, with the sidecar deciding every request. Traefik keeps listeners and routes
# apart, so this file and routes.yml both go in /etc/traefik/.
#
# Addresses to change:
#   0.0.0.0:8080    where Traefik listens
#   198.51.100.1    a load balancer in front of Traefik, if there is one
#   127.0.0.1:8470  the sidecar, twice in routes.yml
#   127.0.0.1:3000  the application, in routes.yml
#
# The sidecar needs Traefik and that load balancer in server.trusted_proxies (default: loopback), and:
#   SIDECAR_CHECK__DIALECT=forwarded
global:
  checkNewVersion: false
  sendAnonymousUsage: false

entryPoints:
  web:
    address: "0.0.0.0:8080"
    # Only a load balancer's X-Forwarded-For is passed on. Anyone else's is replaced.
    forwardedHeaders:
      trustedIPs: ["198.51.100.1"]
    http:
      # Dot segments and doubled slashes are resolved first: routers, the check and the application see the result.
      sanitizePath: true

providers:
  file:
    filename: /etc/traefik/routes.yml
