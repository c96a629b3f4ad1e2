# Build from the repository's root:  docker build -f deploy/Dockerfile -t dlss-dask:0.3.0 .
FROM python:3.12-slim AS build
COPY . /source
# numba checks its cache against each source file's time, and image layers keep whole seconds only.
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir "/source[s3]" \
    && find /opt/venv -path "*/dlss_dask/*.py" -exec touch -d @1700000000 {} + \
    && /opt/venv/bin/python -m compileall -q /opt/venv/lib/*/site-packages/dlss_dask

FROM python:3.12-slim
# The kernels are compiled for this processor level, not the build machine. On ARM use "generic".
ARG CPU=x86-64-v3
ENV PATH=/opt/venv/bin:$PATH \
    HOME=/tmp \
    PYTHONUNBUFFERED=1 \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/tmp/kernels \
    COMPILED_KERNELS=/opt/kernels
# rasterio's wheel needs libexpat.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/venv /opt/venv
COPY deploy/entrypoint.sh deploy/compile_kernels.py /opt/
RUN NUMBA_CACHE_DIR=$COMPILED_KERNELS python /opt/compile_kernels.py \
    && chmod -R a+rX $COMPILED_KERNELS
USER 10001:10001
WORKDIR /tmp
ENTRYPOINT ["/bin/sh", "/opt/entrypoint.sh"]
CMD ["dlss-dask", "--help"]
