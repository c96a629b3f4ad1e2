// The map and its locator. A LatLng here is (row, column) from the scene's upper left corner.

import { byId, onClick } from "./dom.js";
import { state } from "./state.js";

const CRS = L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, 1, 0) });
const CLOSE_ZOOM = 3; // eight screen pixels to one, at which a single pixel can be judged
const RING_RADIUS = 18; // screen pixels
const common = { crs: CRS, attributionControl: false, keyboard: false, fadeAnimation: false, minZoom: -13 };

export const map = L.map("map", {
  ...common,
  zoomAnimation: false, // Leaflet drops moves that are asked for during one
  zoomSnap: 0.25,
  wheelPxPerZoomLevel: 100,
  doubleClickZoom: false,
  boxZoom: false,
});
export const locator = L.map("locator", {
  ...common,
  zoomSnap: 0,
  zoomControl: false,
  dragging: false,
  scrollWheelZoom: false,
  doubleClickZoom: false,
  boxZoom: false,
  touchZoom: false,
});
const marks = L.layerGroup();
const scene = () => L.latLngBounds([0, 0], state.facts.shape);

export const fit = () => map.fitBounds(scene(), { animate: false });

/** The [row, col] at a place, or null beyond the scene. */
export function pixelAt({ lat, lng }) {
  const [height, width] = state.facts.shape;
  return lat >= 0 && lat < height && lng >= 0 && lng < width ? [Math.floor(lat), Math.floor(lng)] : null;
}

/** The part of the scene in view as [row, col, height, width], or null if there is none. */
export function visibleWindow() {
  const [bounds, [height, width]] = [map.getBounds(), state.facts.shape];
  const [row, col] = [bounds.getSouth(), bounds.getWest()].map((edge) => Math.max(Math.floor(edge), 0));
  const size = [Math.min(Math.ceil(bounds.getNorth()), height) - row, Math.min(Math.ceil(bounds.getEast()), width) - col];
  return Math.min(...size) > 0 ? [row, col, ...size] : null;
}

const boundsOf = ([row, col, height, width]) => L.latLngBounds([row, col], [row + height, col + width]);

/** Outline a [row, col, height, width], or nothing. */
export function mark(box) {
  marks.clearLayers();
  if (!box) return;
  const style = { color: "#fff", weight: 1.5, fill: false, interactive: false, className: "marked" };
  marks.addLayer(L.rectangle(boundsOf(box), style));
  if (box[2] * box[3] === 1) {
    marks.addLayer(L.circleMarker(boundsOf(box).getCenter(), { ...style, color: "#ffe14d", weight: 2, radius: RING_RADIUS }));
  }
}

/** Go to a box, no further out than is needed to see it well. */
export function flyTo(box) {
  const bounds = boundsOf(box);
  const zoom = Math.min(Math.max(map.getZoom(), CLOSE_ZOOM), map.getBoundsZoom(bounds.pad(0.2)));
  map.setView(bounds.getCenter(), zoom, { pan: { duration: 0.2 } });
}

export function setUpView() {
  map.setMaxZoom(state.facts.max_zoom);
  fit();
  map.setMinZoom(Math.max(Math.floor(map.getZoom()) - 1, common.minZoom));
  marks.addTo(map);
  locator.fitBounds(scene(), { animate: false });
  const frame = L.rectangle(scene(), { color: "#ffe14d", weight: 2, fill: false, interactive: false }).addTo(locator);
  const follow = () => {
    frame.setBounds(map.getBounds());
    byId("locator").classList.toggle("needless", map.getBounds().pad(0.02).contains(scene()));
    const { lat, lng } = map.getCenter();
    byId("map").dataset.view = [lat, lng, map.getZoom()].join(",");
  };
  map.on("move moveend", follow);
  follow();
  locator.on("click", ({ latlng }) => map.panTo(latlng, { animate: false }));
  new ResizeObserver(() => map.invalidateSize({ animate: false })).observe(byId("map"));
  onClick("fit", fit);
}
