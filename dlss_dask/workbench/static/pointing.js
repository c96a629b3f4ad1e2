// The pixel under the cursor or, off the map, the one that was clicked or asked about last.

import { showError, say } from "./commands.js";
import { byId, onClick, percent } from "./dom.js";
import { get } from "./requests.js";
import { asking, isValidating, classOf, emit, on, state } from "./state.js";
import { map, mark, pixelAt } from "./view.js";

let [hovered, pinned, probe] = [null, null, null];
let fetching = false;

const wanted = () => hovered ?? pinned;
const current = () => probe && String([probe.row, probe.col]) === String(wanted()) && probe.version === state.summary.version;
const latitudeLongitude = () => probe?.lon_lat?.toReversed().map((angle) => angle.toFixed(6)).join(", ");

function mapCoordinates(row, col) {
  if (!state.facts.place) return null;
  const [a, b, c, d, e, f] = state.facts.place.transform;
  const digits = Math.min(Math.max(Math.ceil(-Math.log10(Math.hypot(a, d))) + 2, 0), 12);
  const [x, y] = [a * (col + 0.5) + b * (row + 0.5) + c, d * (col + 0.5) + e * (row + 0.5) + f];
  return `x ${x.toFixed(digits)}, y ${y.toFixed(digits)}`;
}

function verdict() {
  if (!current()) return null;
  if (!probe.cluster) return "no data";
  if (isValidating()) return null;
  const [answer, best] = [classOf(probe.answer), probe.likeliest[0]];
  const likeliest = classOf(best?.value) && `${classOf(best.value).name} ${percent(best.chance)}`;
  return [answer ? `${answer.name} (answered)` : likeliest, probe.novel && "unlike anything taught", `cluster ${probe.cluster}`].filter(Boolean).join(" · ");
}

function show() {
  if (!hovered || current()) emit("hovered", hovered ? probe.cluster : 0);
  if (!wanted()) return;
  const [row, col] = wanted();
  byId("position").textContent = [verdict(), `row ${row}, column ${col}`, mapCoordinates(row, col)].filter(Boolean).join(" · ");
  byId("position").title = state.facts.place?.crs ?? "";
  byId("copy").hidden = !latitudeLongitude();
  byId("copy").textContent = `Copy ${latitudeLongitude()}`;
}

function take(found, version) {
  probe = { ...found, version };
  emit("probe", probe);
  show();
}

/** One request at a time, always for the latest pixel. */
async function follow() {
  show();
  if (fetching || !wanted() || current()) return;
  const [[row, col], { version }] = [wanted(), state.summary];
  fetching = true;
  const found = await get("pixel", { row, col }).catch((error) => void showError(error));
  fetching = false;
  if (!found) return;
  take(found, version);
  follow();
}

function hover(pixel) {
  hovered = pixel;
  follow();
}

export function pin(pixel) {
  pinned = pixel;
  follow();
}

/** Says whether there was anything to copy. */
export function copyPlace() {
  const text = latitudeLongitude();
  if (text) navigator.clipboard.writeText(text).then(() => say(`Copied ${text}.`), showError);
  return Boolean(text);
}

export function setUpPointing() {
  byId("map").addEventListener("pointermove", (event) => hover(pixelAt(map.mouseEventToLatLng(event))));
  byId("map").addEventListener("pointerleave", () => hover(null));
  map.on("click", ({ latlng }) => {
    const pixel = pixelAt(latlng);
    if (!pixel || asking()) return;
    pin(pixel);
    mark(state.tool === "Inspect" ? [...pixel, 1, 1] : null);
  });
  on("asked", () => {
    const { asked, summary } = state;
    if (asked) {
      [hovered, pinned] = [null, [asked.row, asked.col]]; // the map moves under a resting mouse
      take(asked, summary.version);
    } else follow();
  });
  on("tool", show);
  onClick("copy", copyPlace);
}
