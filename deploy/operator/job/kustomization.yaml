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
  # The operator overlooks a runner that is deleted, so the scheduler has it started again.
  - patch: |-
      apiVersion: v1
      kind: ConfigMap
      metadata: {name: dlss-dask-settings}
      data:
        DASK_DISTRIBUTED__SCHEDULER__PRELOAD: '["dlss_dask.pipeline.scheduler"]'
replacements:
  - source: {kind: Job, fieldPath: spec.template.spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.job.spec]
  - source: {kind: DaskCluster, fieldPath: spec}
    targets:
      - select: {kind: DaskJob}
        fieldPaths: [spec.cluster.spec]
