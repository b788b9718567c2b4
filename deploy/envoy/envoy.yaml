# Envoy in front of an application, with the sidecar deciding every request. Run: envoy -c envoy.yaml
#
# Addresses to change:
#   0.0.0.0, 8080    where Envoy listens
#   127.0.0.1, 8470  the sidecar
#   127.0.0.1, 3000  the application
#   198.51.100.1     a load balancer in front of Envoy, if there is one
#
# The sidecar needs Envoy and that load balancer in server.trusted_proxies (default: loopback), and:
#   SIDECAR_CHECK__DIALECT=envoy
static_resources:
  listeners:
    - address:
        socket_address: {address: 0.0.0.0, port_value: 8080}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: ingress
                use_remote_address: true
                # Paths stay as sent: routes, the check and the application all see the same one.
                normalize_path: false
                merge_slashes: false
                upgrade_configs: [{upgrade_type: websocket}]

                route_config:
                  virtual_hosts:
                    - name: all
                      domains: ["*"]
                      # Declare public paths in the sidecar's routes, not here.
                      routes:
                        # The sidecar's own routes that clients may reach.
                        - match: {safe_regex: {regex: '/(v1/(token|self|self/revoke)|oauth/token)'}}
                          route: &to_sidecar {cluster: sidecar, timeout: 60s}
                          typed_per_filter_config: &unchecked
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        - match: {safe_regex: {regex: '/api/auth/(token|token/integration|api-key/exchange)'}}
                          route: *to_sidecar
                          typed_per_filter_config: *unchecked
                        - match: {safe_regex: {regex: '/\.well-known/(jwks\.json|oauth-authorization-server)'}}
                          route: *to_sidecar
                          typed_per_filter_config: *unchecked
                        # To publish management and the console, remove the first word of the next three lines.
                        #manage - match: {safe_regex: {regex: '/(v1/(keys|tenants|events)|console)(/.*)?'}}
                        #manage   route: *to_sidecar
                        #manage   typed_per_filter_config: *unchecked
                        # Likewise for the compatibility APIs.
                        #compat - match: {safe_regex: {regex: '/api/(integration-keys|integrations|auth/api-keys)(/.*)?'}}
                        #compat   route: *to_sidecar
                        #compat   typed_per_filter_config: *unchecked
                        #compat - match: {safe_regex: {regex: '/api/(projects/[^/]+/api-keys|admin/tenants/[^/]+/integration-keys)(/.*)?'}}
                        #compat   route: *to_sidecar
                        #compat   typed_per_filter_config: *unchecked

                        - match: {prefix: /}
                          route: {cluster: application, timeout: 60s}
                          request_headers_to_remove: [x-api-key, authorization, x-job-secret]

                http_filters:
                  # Only a load balancer's X-Forwarded-For is passed on. Anyone else's is replaced.
                  - name: envoy.filters.http.lua
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.lua.v3.Lua
                      default_source_code:
                        inline_string: |
                          local balancers = {["198.51.100.1"] = true}

                          function envoy_on_request(request)
                            local peer = request:streamInfo():downstreamDirectRemoteAddress():match("^%[?(.-)%]?:%d+$")
                            if not balancers[peer] then
                              request:headers():replace("x-forwarded-for", peer)
                            end
                          end

                  # Forged identity headers, in any spelling: some frameworks read X_Auth_User as X-Auth-User.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: 'x[^a-z0-9](auth[^a-z0-9].*|project[^a-z0-9]id)'}}
                          # Likewise X_HTTP_Method_Override: the check judges only the spellings with hyphens.
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: 'x[^a-z0-9-](http.method(.override)?|method.override)'}}
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: 'x-http[^a-z0-9-]method(.override)?'}}
                          - remove_on_match:
                              key_matcher: {safe_regex: {regex: 'x-(http-)?method[^a-z0-9-]override'}}
                          - remove: x-forwarded-host

                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}  # the default is 403
                      # What the sidecar reads, besides Authorization and Host.
                      allowed_headers:
                        patterns:
                          - exact: x-api-key
                          - exact: x-job-secret
                          - exact: x-org-id
                          - exact: x-forwarded-for
                          - exact: cookie
                          - exact: origin
                          - exact: sec-fetch-site
                          - exact: access-control-request-method
                          - exact: x-http-method-override
                          - exact: x-http-method
                          - exact: x-method-override
                      http_service:
                        # The sidecar gives up on its store within 2 s.
                        server_uri: {uri: "http://sidecar", cluster: sidecar, timeout: 3s}
                        path_prefix: /v1/check
                        # Without this, a kept connection that has just died is a refusal.
                        retry_policy: {retry_on: "reset,connect-failure", num_retries: 2}
                        authorization_response:
                          allowed_upstream_headers:
                            patterns: [{prefix: x-auth-}, {exact: x-project-id}]
                          allowed_client_headers_on_success:
                            patterns: [{prefix: ratelimit-}]

                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

                # Envoy discards a 5xx from the check, as if there had been no answer. This gives both a body.
                local_reply_config:
                  mappers:
                    - filter:
                        and_filter:
                          filters:
                            - response_flag_filter: {flags: [UAEX]}
                            - status_code_filter: {comparison: {op: EQ, value: {default_value: 503}}}
                      body:
                        inline_string: '{"code":"UNAVAILABLE","message":"The key check cannot answer","details":{}}'
                      body_format_override:
                        content_type: application/json
                        text_format_source: {inline_string: "%LOCAL_REPLY_BODY%"}
                      headers_to_add:
                        - header: {key: retry-after, value: "1"}

  clusters:
    - name: sidecar
      type: STATIC  # STRICT_DNS for a host name
      connect_timeout: 1s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 60s}  # below the sidecar's 130 s
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: sidecar
        endpoints:
          - lb_endpoints:  # one for each replica
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8470}}}

    - name: application
      type: STATIC  # STRICT_DNS for a host name
      connect_timeout: 1s
      load_assignment:
        cluster_name: application
        endpoints:
          - lb_endpoints:
              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 3000}}}
