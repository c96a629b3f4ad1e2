// Calls to the server that served this page.

export const token = new URLSearchParams(location.search).get("token");
const GONE = "The server did not answer. What it acknowledged is stored; run dlss-dask label again to go on.";

export async function request(path, body) {
  const options = { headers: { "X-Token": token, "Content-Type": "application/json" } };
  if (body) Object.assign(options, { method: "POST", body: JSON.stringify(body) });
  const response = await fetch(path, options).catch(() => {
    throw new Error(GONE);
  });
  if (response.ok) return response;
  if (response.status === 403) throw new Error("Open the address that dlss-dask label printed last.");
  const { problem } = await response.json().catch(() => ({}));
  throw new Error(problem ?? `The server failed with status ${response.status}. Its terminal says why.`);
}

export async function get(name, query = {}) {
  return (await request(`/bench/${name}?${new URLSearchParams(query)}`)).json();
}

export async function post(name, body) {
  return (await (await request(`/bench/${name}`, body)).json()).said;
}
