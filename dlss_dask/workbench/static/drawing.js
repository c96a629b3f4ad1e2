// What the mouse does on the map with each tool.

import { chosenName, enqueue, store } from "./commands.js";
import { byId } from "./dom.js";
import { classOf, on, state } from "./state.js";
import { map, pixelAt } from "./view.js";

const CLOSING_DISTANCE = 7; // screen pixels from a corner, within which a click closes a polygon
const [LEFT_BUTTON, SIZE_FACTOR] = [0, 1.4];
const element = byId("map");
const tip = L.circle([0, 0], { radius: 1, color: "#fff", weight: 1, fill: false, interactive: false, className: "marked" });
let stroke = null; // { line, path, size } while the button is down
let polygon = null; // { shape, corners } until it is closed
let panning = null; // where the other buttons' drag was last

const brushing = () => state.tool === "Brush" || state.tool === "Eraser";
const color = () => (state.tool === "Eraser" ? "#fff" : (classOf(state.chosen)?.color ?? "#fff"));
const centre = ({ lat, lng }) => [Math.floor(lat) + 0.5, Math.floor(lng) + 0.5];
const size = () => Math.min(Math.max(Math.round(byId("size").valueAsNumber) || 1, 1), state.facts.max_brush);

/** The sketch stays until what it stands for is stored. */
function send(body, sketch) {
  const labelled = () => (body.action === "erase" ? body : { ...body, label: chosenName() });
  enqueue(async () => store(labelled())).then(() => sketch?.remove());
}

export function resizeBrush(larger) {
  const now = size();
  byId("size").value = larger ? Math.ceil(now * SIZE_FACTOR) : Math.floor(now / SIZE_FACTOR);
  byId("size").value = size();
  tip.setRadius(size() / 2);
}

function pressed(event) {
  if (event.target.closest(".leaflet-control")) return;
  document.activeElement?.blur();
  if (event.button !== LEFT_BUTTON) panning = event;
  else if (brushing()) {
    const path = [centre(map.mouseEventToLatLng(event))];
    const style = { color: color(), opacity: 0.8, weight: Math.max(size() * 2 ** map.getZoom(), 1), interactive: false };
    stroke = { path, size: size(), line: L.polyline([path[0], path[0]], style).addTo(map) };
  } else return;
  element.setPointerCapture(event.pointerId);
  event.preventDefault();
}

function moved(event) {
  const place = map.mouseEventToLatLng(event);
  if (panning) {
    map.panBy([panning.clientX - event.clientX, panning.clientY - event.clientY], { animate: false });
    panning = event;
  } else if (stroke && String(centre(place)) !== String(stroke.path.at(-1))) {
    stroke.path.push(centre(place));
    stroke.line.addLatLng(centre(place));
  }
  polygon?.shape.setLatLngs([...polygon.corners, place]);
  if (brushing()) tip.setLatLng(centre(place)).setRadius(size() / 2).addTo(map);
}

function released() {
  if (stroke) send({ action: state.tool === "Eraser" ? "erase" : "brush", path: stroke.path, size: stroke.size }, stroke.line);
  stroke = panning = null;
}

export function cancelDrawing() {
  stroke?.line.remove();
  polygon?.shape.remove();
  stroke = polygon = panning = null;
}

/** Says whether there was a polygon to close. */
export function closePolygon() {
  if (!polygon || polygon.corners.length < 3) return false;
  const { shape, corners } = polygon;
  polygon = null;
  send({ action: "polygon", path: corners.map(({ lat, lng }) => [lat, lng]) }, shape.setLatLngs(corners));
  return true;
}

export function dropCorner() {
  polygon?.corners.pop();
  if (polygon?.corners.length) polygon.shape.setLatLngs(polygon.corners);
  else cancelDrawing();
}

function addCorner({ latlng, containerPoint, originalEvent }) {
  const near = (corner) => corner && map.latLngToContainerPoint(corner).distanceTo(containerPoint) < CLOSING_DISTANCE;
  if (polygon && [polygon.corners[0], polygon.corners.at(-1)].some(near)) closePolygon();
  else if (polygon || originalEvent.detail < 2) {
    polygon ??= { corners: [], shape: L.polygon([], { color: color(), weight: 2, interactive: false }).addTo(map) };
    polygon.corners.push(latlng);
    polygon.shape.setLatLngs(polygon.corners);
  }
}

function clicked(event) {
  const pixel = pixelAt(event.latlng);
  const action = { Click: "point", Cluster: "cluster" }[state.tool];
  if (state.tool === "Polygon") addCorner(event);
  else if (pixel && action) send({ action, row: pixel[0], col: pixel[1] });
}

export function setUpDrawing() {
  byId("size").max = state.facts.max_brush;
  element.addEventListener("pointerdown", pressed);
  element.addEventListener("pointermove", moved);
  element.addEventListener("pointerup", released);
  element.addEventListener("pointercancel", cancelDrawing);
  element.addEventListener("pointerleave", () => tip.remove());
  element.addEventListener("contextmenu", (event) => event.preventDefault());
  map.on("click", clicked);
  on("tool", () => {
    cancelDrawing();
    tip.remove();
    map.dragging[brushing() ? "disable" : "enable"]();
    byId("size-field").hidden = !brushing();
    element.classList.toggle("drawing", !["Guide", "Inspect", "Validate"].includes(state.tool));
  });
}
