# A DaskJob: the operator starts a cluster, runs the job, and removes the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../parts
  - ../../job
  - job.yaml
patches:
  - target:
      kind: Job|DaskCluster
    patch: |-
      - op: add
        path: /metadata/annotations
        value: {config.kubernetes.io/local-config: "true"}
replacements:
  - source: {kind: Job, fieldPath: spec.template.spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec]
  - source: {kind: DaskCluster, fieldPath: spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec]
