#!/bin/sh
# Writes ca.crt, tls.crt and tls.key into the folder $1. Whoever holds tls.key can run code on the
# cluster. The authority's key is deleted, so no other certificate can ever be issued.
set -eu
umask 077
mkdir -p "$1"
cd "$1"
key="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
openssl req -x509 $key -days 365 -subj "/CN=dlss-dask authority" \
    -addext keyUsage=critical,keyCertSign -keyout ca.key -out ca.crt
openssl req -x509 $key -days 365 -subj "/CN=dlss-dask" -CA ca.crt -CAkey ca.key \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth \
    -keyout tls.key -out tls.crt
rm ca.key
