"""A request of any depth gets an answer that says what is wrong with it."""

from dlss_dask.store.result import Result
from dlss_dask.workbench.bench import Workbench
from dlss_dask.workbench.routes import make_app


def test_deeply_nested_json_is_refused(store):
    bench = Workbench(Result.open(store, "segment"))
    client = make_app(bench, "secret").test_client()
    headers = {"X-Token": "secret", "Host": "127.0.0.1:1", "Content-Type": "application/json"}
    try:
        for path in ("/answer", "/bench/act", "/bench/validation", "/bench/export"):
            for depth in (100_000, 500):
                body = f'{{"label": "a", "row": {"[" * depth}{"]" * depth}}}'
                reply = client.post(path, data=body, headers=headers)
                assert reply.status_code == 400 and "nested" in reply.json["problem"]
    finally:
        bench.downloads.close()
