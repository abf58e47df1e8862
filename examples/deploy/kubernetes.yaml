# rerail keeps no state: for more capacity, raise `replicas`. Editing the ConfigMap reloads every pod.
apiVersion: v1
kind: ConfigMap
metadata:
  name: rerail
data:
  rerail.toml: |
    [server]
    admin = "0.0.0.0:9090"
    access_log = "-"
    access_log_format = "json"
    # A pod shares its node's cores unless the CPU manager gives it its own.
    no_pin = true

    [[listener]]
    address = "0.0.0.0:8080"

    [pool.app]
    members = "http://app:8080"

    [[site]]
    pool = "app"
    rules = { path = "site.conf", dialect = "apache" }
  site.conf: |
    RewriteEngine On
    RewriteRule ^/old/(.*)$ /new/$1 [R=301,L]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rerail
spec:
  replicas: 2
  selector:
    matchLabels: { app: rerail }
  strategy:
    rollingUpdate: { maxUnavailable: 0 }
  template:
    metadata:
      labels: { app: rerail }
    spec:
      # The pause before SIGTERM, and then the 25 s drain.
      terminationGracePeriodSeconds: 35
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        # This profile blocks io_uring, so rerail uses epoll.
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: rerail
          image: rerail:0.1.0
          ports:
            - { name: http, containerPort: 8080 }
            - { name: admin, containerPort: 9090 }
          resources:
            requests: { cpu: "1", memory: 128Mi }
            # The CPU limit sets the number of workers.
            limits: { cpu: "2", memory: 512Mi }
          readinessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 6
          lifecycle:
            # Keep accepting until the Service has stopped sending connections here.
            preStop:
              exec: { command: [sleep, "5"] }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # The whole folder: a subPath mount never sees changes.
            - { name: config, mountPath: /etc/rerail, readOnly: true }
      volumes:
        - name: config
          configMap: { name: rerail }
---
apiVersion: v1
kind: Service
metadata:
  name: rerail
spec:
  selector: { app: rerail }
  ports:
    - { name: http, port: 80, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rerail
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: rerail }
