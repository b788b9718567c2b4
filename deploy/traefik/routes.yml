# The routes for traefik.yml, which lists the addresses to change.
http:
  routers:
    # Declare public paths in the sidecar's routes, not in a router without the check.
    application:
      rule: PathPrefix(`/`)
      priority: 1
      middlewares: [forget-forwarded, check]
      service: application

    # The sidecar's own routes that clients may reach.
    sidecar:
      rule: >-
        PathRegexp(`^/(v1/(token|self|self/revoke)|oauth/token)$`)
        || PathRegexp(`^/api/auth/(token|token/integration|api-key/exchange)$`)
        || PathRegexp(`^/\.well-known/(jwks\.json|oauth-authorization-server)$`)
      service: sidecar

    # To publish management and the console, remove the first word of the next three lines.
    #manage management:
    #manage   rule: PathRegexp(`^/(v1/(keys|tenants|events)|console)(/|$)`)
    #manage   service: sidecar

    # Likewise for the compatibility APIs.
    #compat compatibility:
    #compat   rule: >-
    #compat     PathRegexp(`^/api/(integration-keys|integrations|auth/api-keys)(/|$)`)
    #compat     || PathRegexp(`^/api/(projects/[^/]+/api-keys|admin/tenants/[^/]+/integration-keys)(/|$)`)
    #compat   service: sidecar

  middlewares:
    # A load balancer passes a client's own X-Forwarded-Uri on, and the check would be about that path.
    forget-forwarded:
      headers:
        customRequestHeaders:
          X-Forwarded-Method: ""
          X-Forwarded-Host: ""
          X-Forwarded-Uri: ""

    check:
      forwardAuth:
        address: http://127.0.0.1:8470/v1/check
        trustForwardHeader: true  # for X-Forwarded-For, which the entry point has vetted
        maxResponseBodySize: 65536
        # Each is removed from the request, then copied from the sidecar's answer. That never holds the last three.
        authResponseHeaders:
          - X-Auth-Principal
          - X-Auth-Key-Id
          - X-Auth-Tenant
          - X-Auth-User
          - X-Auth-Scopes
          - X-Auth-Token
          - X-Project-ID
          - X-API-Key
          - Authorization
          - X-Job-Secret
        # Some frameworks read X_Auth_User as X-Auth-User, so names with other punctuation than `-` are removed too.
        authResponseHeadersRegex: "[^A-Za-z0-9-]"

  services:
    application:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:3000
    sidecar:
      loadBalancer:
        servers:
          - url: http://127.0.0.1:8470
