apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dlss-dask  # also the cluster's name, from which the scheduler's address follows
  labels:
    app.kubernetes.io/name: dlss-dask
spec:
  job:
    spec: {}  # brings restartPolicy: Never, without which a bad input would loop for ever
  cluster:
    spec: {}
