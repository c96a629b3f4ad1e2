apiVersion: apps/v1
kind: Deployment
metadata:
  name: dlss-dask-workers
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: dlss-dask
      app.kubernetes.io/component: worker
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dlss-dask
        app.kubernetes.io/component: worker
    spec:
      terminationGracePeriodSeconds: 120
      containers:
        - name: main
          args:
            - dask
            - worker
            - $(DASK_SCHEDULER_ADDRESS)
            - --name=$(DASK_WORKER_NAME)
            - --host=$(POD_IP)
            - --nworkers=1
            - --nthreads=1
            - --memory-limit=2GiB  # keep equal to the memory limit below
            - --death-timeout=120
            - --no-dashboard
            - --dashboard-address=$(POD_IP):8788
          env:
            - name: DASK_WORKER_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          envFrom:
            - configMapRef:
                name: dlss-dask-settings
            - secretRef:
                name: dlss-dask-storage
          ports:
            - name: http-dashboard
              containerPort: 8788
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /health, port: http-dashboard}
            initialDelaySeconds: 120
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            preStop:
              exec:
                command: [python, -m, dlss_dask.pipeline.retire]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
