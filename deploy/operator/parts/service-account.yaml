# What the scheduler may ask of Kubernetes. No other pod has a token.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: dlss-dask-scheduler
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: dlss-dask-scheduler
rules:
  # To know of workers that have not started.
  - {apiGroups: [apps], resources: [deployments], verbs: [list]}
  # To have a DaskJob's lost runner started again.
  - {apiGroups: [""], resources: [pods], resourceNames: [dlss-dask-runner], verbs: [get]}
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs/status]
    resourceNames: [dlss-dask]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: dlss-dask-scheduler
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: dlss-dask-scheduler
subjects:
  - kind: ServiceAccount
    name: dlss-dask-scheduler
