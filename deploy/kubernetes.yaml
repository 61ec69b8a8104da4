# An agent with parley as its sidecar. Not run by the project's tests.
# Build the image with deploy/Containerfile, and put your own names in both `image` lines.
apiVersion: v1
kind: ConfigMap
metadata:
  name: bob-parley
data:
  parley.yaml: |
    name: bob
    listen: :8443
    url: https://bob.agents.svc:8443
    upstream: http://127.0.0.1:8080
    monitor: :9464
    socket: {path: /run/parley/parley.sock, users: [1000]}
---
apiVersion: v1
kind: Service
metadata:
  name: bob
spec:
  selector: {app: bob}
  ports:
    - {name: https, port: 8443, protocol: TCP}
    - {name: http3, port: 8443, protocol: UDP}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bob
spec:
  serviceName: bob
  selector:
    matchLabels: {app: bob}
  template:
    metadata:
      labels: {app: bob}
    spec:
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        # Otherwise each start would open the key's file to the group, which parley refuses.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        # As a native sidecar, it starts before the agent and stops after it.
        - name: parley
          image: parley
          restartPolicy: Always
          args: [run, --config, /etc/parley/parley.yaml]
          env:
            - {name: PARLEY_HOME, value: /var/lib/parley/home}
            - {name: PARLEY_SOCKET, value: /run/parley/parley.sock}
          securityContext:
            runAsUser: 65532
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          startupProbe:
            exec: {command: [parley, status]}
            periodSeconds: 1
            failureThreshold: 30
          readinessProbe:
            httpGet: {path: /readyz, port: 9464}
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {memory: 256Mi}
          volumeMounts:
            - {name: state, mountPath: /var/lib/parley}
            - {name: socket, mountPath: /run/parley}
            # Without subPath, so that a change reaches the daemon.
            - {name: config, mountPath: /etc/parley, readOnly: true}
      containers:
        # It must listen on 127.0.0.1 alone, or callers could go around parley.
        - name: agent
          image: your-agent
          env:
            - {name: PARLEY_SOCKET, value: /run/parley/parley.sock}
          securityContext:
            runAsUser: 1000
            allowPrivilegeEscalation: false
          volumeMounts:
            - {name: socket, mountPath: /run/parley}
      volumes:
        - {name: socket, emptyDir: {}}
        - {name: config, configMap: {name: bob-parley}}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
