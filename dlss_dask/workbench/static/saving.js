// Whether the store's own map has caught up, and downloads from it.

import { enqueue, say } from "./commands.js";
import { add, byId, onClick } from "./dom.js";
import { get, post, token } from "./requests.js";
import { emit, on, state } from "./state.js";

const POLL_MS = 1000;
let timer = null;

function pollSoon(delay) {
  clearTimeout(timer);
  timer = setTimeout(() => poll().catch(() => (byId("saved").textContent = "No connection")), delay);
}

async function poll() {
  const saved = await get("saved");
  const catching = saved.problem ? `Store's map is behind: ${saved.problem}` : "Store's map is catching up…";
  byId("saved").textContent = byId("saved").title = saved.behind ? catching : "Store's map is up to date";
  if (saved.areas) emit("areas", saved);
  if (saved.behind) pollSoon(POLL_MS);
}

async function download(file, minPixels) {
  say("Painting the whole map, and exporting it…");
  say(await post("export", { file, min_pixels: minPixels }).finally(() => say("")));
  const link = add(document.body, "a", { href: `/download/${file}?${new URLSearchParams({ token })}`, download: "" });
  link.click();
  link.remove();
  pollSoon(0);
}

export function setUpSaving() {
  on("summary", () => pollSoon(0));
  onClick("open-export", () => byId("export-dialog").showModal());
  for (const { file, title } of state.facts.files) {
    add(byId("files"), "button", { textContent: title }).addEventListener("click", () => {
      const minPixels = byId("min-pixels").valueAsNumber || 1;
      byId("export-dialog").close();
      enqueue(() => download(file, minPixels));
    });
  }
}
