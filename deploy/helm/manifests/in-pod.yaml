# The sidecar as a container in the application's own pod, with Caddy beside them. Kubernetes 1.30 or later.
# Set both images and public_url, create the Secret that shared.yaml describes, and:
#
#   kubectl create configmap app-proxy --from-file=deploy/caddy/Caddyfile
#
# `make recipes` renders deploy/kubernetes/in-pod.yaml from the chart, with deploy/helm/manifests/in-pod.yaml as its values.
shape: in-pod
name: app
image: {tag: VERSION}
restartOnChange: false
drain: ""
gateway: {enabled: false}
resources:
  requests: {cpu: 100m, memory: 192Mi}
settings: |
  [server]
  # Caddy is on loopback. Add the load balancer or ingress in front, here and in LOAD_BALANCERS below.
  trusted_proxies = ["127.0.0.1"]
  public_url = "https://api.example.com"
  drain = "0s"  # it is stopped only after Caddy has ended

  [[routes]]
  path = "/health"
  public = true

  [[routes]]
  path = "/**"
app:
  containers:
    - name: proxy
      image: caddy:2.11
      env:
        - {name: LOAD_BALANCERS, value: 198.51.100.1}
      ports:
        - {name: http, containerPort: 8080}
      # A public route, so this asks the sidecar and the application too.
      readinessProbe: {httpGet: {path: /health, port: 8080}, periodSeconds: 5, timeoutSeconds: 2}
      livenessProbe: {tcpSocket: {port: 8080}}
      lifecycle:
        preStop: {sleep: {seconds: 10}}  # time for the Service to stop sending requests here
      resources:
        requests: {cpu: 100m, memory: 64Mi}
        limits: {memory: 256Mi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL], add: [NET_BIND_SERVICE]}  # the image's binary does not start without it
      volumeMounts:
        - {name: proxy, mountPath: /etc/caddy, readOnly: true}
        - {name: proxy-data, mountPath: /data}

    # Yours. It listens on 127.0.0.1:3000, so that the only way in is through Caddy.
    - name: app
      image: app:VERSION
      lifecycle:
        preStop: {sleep: {seconds: 15}}  # outlasts Caddy's
      resources:
        requests: {cpu: 100m, memory: 128Mi}
        limits: {memory: 256Mi}
  volumes:
    - name: proxy
      configMap: {name: app-proxy}
    - name: proxy-data
      emptyDir: {}
