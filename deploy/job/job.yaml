apiVersion: batch/v1
kind: Job
metadata:
  name: dlss-dask-segment
spec:
  backoffLimit: 6  # each new pod resumes
  podFailurePolicy:
    rules:
      - action: FailJob  # bad input does not get better
        onExitCodes:
          operator: In
          values: [2]
      - action: Ignore
        onPodConditions:
          - type: DisruptionTarget
            status: "True"
  template:
    metadata:
      labels:
        app.kubernetes.io/name: dlss-dask
        app.kubernetes.io/component: job
    spec:
      restartPolicy: Never
      containers:
        - name: main
          args:
            - dlss-dask
            - segment
            - s3://my-bucket/scene.zarr
            - s3://my-bucket/map.zarr
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          envFrom:
            - configMapRef:
                name: dlss-dask-settings
            - secretRef:
                name: dlss-dask-storage
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "1", memory: 1Gi}
