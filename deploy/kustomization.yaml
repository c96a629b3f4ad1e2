# A scheduler, its workers and one job. docs/kubernetes.md says which Secrets must exist first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - cluster
  - job
