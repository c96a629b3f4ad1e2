"""What S3 answers in one request, where s3fs takes several or hides an error."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

_MOST_KEYS = 1000  # in one request to delete


def head(fs: Any, url: str) -> dict[str, Any]:
    """An object's details. s3fs would go on to look for a folder of that name."""
    bucket, key, version = fs.split_path(url)
    if version or not key:
        return dict(fs.info(url))
    found = fs.call_s3("head_object", fs.kwargs, Bucket=bucket, Key=key, **fs.req_kw)
    return {"type": "file", "size": found["ContentLength"], "ETag": found.get("ETag")}


def listing(fs: Any, url: str, *, deep: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """The paths in a folder, with their details. s3fs would ask again if there are none."""
    bucket, key, _ = fs.split_path(url)
    query = {"Bucket": bucket, "Prefix": key and key.rstrip("/") + "/", **fs.req_kw}
    query |= {} if deep else {"Delimiter": "/"}
    while True:
        page = fs.call_s3("list_objects_v2", **query)
        for folder in page.get("CommonPrefixes", ()):
            yield f"{bucket}/{folder['Prefix']}", {"size": 0}
        for file in page.get("Contents", ()):
            yield f"{bucket}/{file['Key']}", {"size": file["Size"], "ETag": file.get("ETag")}
        if not page.get("IsTruncated"):
            return
        query["ContinuationToken"] = page["NextContinuationToken"]


def delete(fs: Any, paths: Sequence[str]) -> list[str]:
    """Delete objects of one bucket in bulk, and return those that are not known to be gone.

    S3 answers 200 even if it refuses every key, and some of its imitations lack the request.
    """
    bucket, gone = fs.split_path(paths[0])[0], set()
    with suppress(OSError):
        for first in range(0, len(paths), _MOST_KEYS):
            keys = [{"Key": path[len(bucket) + 1 :]} for path in paths[first : first + _MOST_KEYS]]
            answer = fs.call_s3("delete_objects", Bucket=bucket, Delete={"Objects": keys})
            gone |= {f"{bucket}/{one['Key']}" for one in answer.get("Deleted", ())}
    return [path for path in paths if path not in gone]
