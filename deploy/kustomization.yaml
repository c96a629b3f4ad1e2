# A scheduler, its workers and one job. docs/clusters.md says which Secrets must exist first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cluster
  - job
