// The layers, from the top down, each with a switch, a key and an opacity.

import { imageQuery } from "./composite.js";
import { add, byId, onClick, percent } from "./dom.js";
import { isValidating, on, state } from "./state.js";
import { LiveLayer, redraw } from "./tiles.js";
import { locator, map } from "./view.js";

const SHARPEST = 3; // beyond this zoom, tiles are enlarged and not fetched
const version = () => (state.summary.version < 0 ? "" : `version=${state.summary.version}`);
const LAYERS = [
  { name: "answers", title: "Answers", key: "A", opacity: 1, shown: true, turn: 2, query: version, maxNativeZoom: 6, local: true },
  { name: "novelty", title: "Novelty", key: "N", opacity: 0.8, turn: 3, query: version, drafts: true },
  { name: "uncertainty", title: "Uncertainty", key: "U", opacity: 0.8, turn: 3, query: version, drafts: true },
  { name: "taught", title: "Taught map", key: "M", opacity: 0.6, shown: true, turn: 1, query: version, drafts: true },
  { name: "clusters", title: "Clusters", key: "L", opacity: 0.5, turn: 4, query: () => "fixed" },
  { name: "image", title: "Image", key: "I", opacity: 1, shown: true, turn: 0, query: imageQuery },
];
const [, novelty, uncertainty, taught, clusters] = LAYERS;
let putAside = []; // the layers that the Cluster tool has switched off
let outline = null;
let outlined = 0; // the cluster under the cursor
const outlineQuery = () => `cluster=${outlined}&${version()}`;

const pixels = (some) => some.reduce((sum, one) => sum + one.pixels, 0);

function showCoverage() {
  const { clusters: all, answers } = state.summary;
  const unanswered = all.filter((one) => !one.covered);
  const which = unanswered.length > 8 ? `${unanswered.length} clusters` : `cluster ${unanswered.map((one) => one.value).join(", ")}`;
  byId("coverage").hidden = !answers || !unanswered.length || !map.hasLayer(taught.layer);
  byId("coverage").textContent = `Hatched: no answer yet in ${which} (${percent(pixels(unanswered) / pixels(all))} of the scene)`;
}

function showNovelty() {
  const { share, many } = state.summary.novelty;
  byId("novel").hidden = !many || isValidating();
  byId("novel").firstChild.textContent = `${percent(share)} of the scene is unlike anything taught, so a class may be missing.`;
  byId("show-novel").textContent = novelty.box.checked ? "Hide it" : "Show it";
}

function apply() {
  for (const { name, layer, box } of LAYERS) {
    box.disabled = isValidating() && name !== "image";
    if (box.checked && !box.disabled) layer.addTo(map);
    else layer.remove();
  }
  if (state.tool === "Cluster") outline.addTo(map);
  else outline.remove();
  showCoverage();
  showNovelty();
  redraw();
}

/** Switch the layer that has this key, and say whether there is one. */
export function toggleLayer(key) {
  const found = LAYERS.find((one) => one.key === key);
  found?.box.click();
  return Boolean(found);
}

export const peek = (held) => byId("map").classList.toggle("peeking", held);

export function setUpLayers() {
  LAYERS.forEach((one, place) => {
    const className = one.name === "image" ? "image" : `overlay ${one.name}`;
    one.layer = new LiveLayer({ maxNativeZoom: SHARPEST, ...one, className, zIndex: LAYERS.length - place });
    const line = add(byId("layers"), "div", { className: "line" });
    const label = add(line, "label");
    one.box = add(label, "input", { type: "checkbox", checked: Boolean(one.shown) });
    one.box.addEventListener("change", apply);
    label.append(` ${one.title}`);
    add(line, "kbd", { textContent: `⇧${one.key}`, title: `Shift+${one.key}` });
    const slider = add(line, "input", { type: "range", value: 100 * one.opacity, ariaLabel: `${one.title} opacity` });
    slider.addEventListener("input", () => one.layer.setOpacity(slider.value / 100));
  });
  new LiveLayer({ name: "image", query: imageQuery, turn: 5, maxNativeZoom: 0 }).addTo(locator);
  outline = new LiveLayer({ name: "outline", query: outlineQuery, turn: 1, maxNativeZoom: 6, className: "overlay outline", zIndex: LAYERS.length + 1 });
  on("summary", showCoverage);
  on("summary", showNovelty);
  onClick("show-novel", () => novelty.box.click());
  on("hovered", (cluster) => {
    outlined = cluster;
    redraw();
  });
  on("tool", () => {
    // A cluster is named by what the image shows in it.
    for (const { box } of putAside) box.checked = true;
    putAside = state.tool === "Cluster" ? [novelty, uncertainty, taught, clusters].filter(({ box }) => box.checked) : [];
    for (const { box } of putAside) box.checked = false;
    apply();
  });
  apply();
}
