// The layers, from the top down, each with a switch, a key and an opacity.

import { imageQuery } from "./composite.js";
import { add, byId, percent } from "./dom.js";
import { isValidating, on, state } from "./state.js";
import { LiveLayer, redraw } from "./tiles.js";
import { locator, map } from "./view.js";

const SHARPEST = 3; // beyond this zoom, tiles are enlarged and not fetched
const version = () => (state.summary.version < 0 ? "" : `version=${state.summary.version}`);
const LAYERS = [
  { name: "answers", title: "Answers", key: "A", opacity: 1, shown: true, turn: 2, query: version, maxNativeZoom: 6, local: true },
  { name: "uncertainty", title: "Uncertainty", key: "U", opacity: 0.8, turn: 3, query: version, drafts: true },
  { name: "taught", title: "Taught map", key: "M", opacity: 0.6, shown: true, turn: 1, query: version, drafts: true },
  { name: "clusters", title: "Clusters", key: "L", opacity: 0.5, turn: 4, query: () => "fixed" },
  { name: "image", title: "Image", key: "I", opacity: 1, shown: true, turn: 0, query: imageQuery },
];
const [, , taught, clusters] = LAYERS;
let lentToClusterTool = false;

const pixels = (some) => some.reduce((sum, one) => sum + one.pixels, 0);

function showCoverage() {
  const { clusters: all, answers } = state.summary;
  const unanswered = all.filter((one) => !one.covered);
  const which = unanswered.length > 8 ? `${unanswered.length} clusters` : `cluster ${unanswered.map((one) => one.value).join(", ")}`;
  byId("coverage").hidden = !answers || !unanswered.length || !map.hasLayer(taught.layer);
  byId("coverage").textContent = `Hatched: no answer yet in ${which} (${percent(pixels(unanswered) / pixels(all))} of the scene)`;
}

function apply() {
  for (const { name, layer, box } of LAYERS) {
    box.disabled = isValidating() && name !== "image";
    if (box.checked && !box.disabled) layer.addTo(map);
    else layer.remove();
  }
  showCoverage();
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
  on("summary", showCoverage);
  on("tool", () => {
    // A cluster must be seen to be named.
    const lend = state.tool === "Cluster" && !clusters.box.checked;
    if (lend || lentToClusterTool) clusters.box.checked = lend;
    lentToClusterTool = lend;
    apply();
  });
  apply();
}
