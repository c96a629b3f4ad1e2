#!/bin/sh
# numba ignores a cache that it cannot write to, so the image's is copied to the writable /tmp.
set -eu
mkdir -p "$NUMBA_CACHE_DIR"
cp -R "$COMPILED_KERNELS/." "$NUMBA_CACHE_DIR"
chmod -R u+w "$NUMBA_CACHE_DIR"
exec "$@"
