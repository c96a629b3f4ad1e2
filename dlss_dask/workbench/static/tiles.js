// Tile layers that are redrawn in place: first every tile's draft, then the detail, one at a time.

import { showError } from "./commands.js";
import { byId } from "./dom.js";
import { request } from "./requests.js";
import { on, state } from "./state.js";

const AT_ONCE = 3; // of a browser's six connections, which leaves some for answers
const tiles = new Set();
let loading = 0;

const wanted = (tile) => tile.layer.options.query();
const stale = (tile) => tile.shown !== wanted(tile);

async function load(tile, draft) {
  const { layer, canvas, coords } = tile;
  const query = wanted(tile);
  tile.loading = true;
  loading += 1;
  try {
    const path = `/tiles/${layer.options.name}/${coords.z}/${coords.x}/${coords.y}`;
    const response = await request(`${path}?${query}${draft ? "&draft" : ""}`);
    const picture = await createImageBitmap(await response.blob());
    Object.assign(canvas, { width: picture.width, height: picture.height });
    canvas.getContext("2d").drawImage(picture, 0, 0);
    picture.close();
    tile.rough = response.headers.get("X-Draft") === "1";
  } catch (error) {
    tile.rough = false;
    showError(error);
  }
  Object.assign(tile, { shown: query, loading: false });
  loading -= 1;
  if (tiles.has(tile)) tile.done?.();
  tile.done = null;
  redraw();
}

/** Load what is out of date. The map's `data-drawn` tells how far that has come. */
export function redraw() {
  const live = [...tiles].filter(wanted);
  const behind = live.filter(stale).toSorted((a, b) => a.layer.options.turn - b.layer.options.turn);
  const rough = live.filter((tile) => tile.rough);
  for (const tile of behind) {
    if (loading < AT_ONCE && !tile.loading) load(tile, Boolean(tile.layer.options.drafts));
  }
  if (!loading && !state.waiting && rough.length) load(rough[0], false);
  const drawn = rough.length ? "draft" : "full";
  Object.assign(byId("map").dataset, { drawn: behind.length ? "behind" : drawn, version: state.summary?.version });
}

/** Options: the layer's `name`; `query()`, which changes when it must be redrawn; its `turn`. */
export const LiveLayer = L.GridLayer.extend({
  options: { minZoom: -13, keepBuffer: 0, updateWhenZooming: false, updateInterval: 100 },

  initialize(options) {
    L.setOptions(this, { ...options, bounds: [[0, 0], state.facts.shape] });
    this.on("tileunload", ({ tile: canvas }) => {
      for (const tile of tiles) if (tile.canvas === canvas) tiles.delete(tile);
    });
  },

  createTile(coords, done) {
    const canvas = Object.assign(document.createElement("canvas"), { width: 1, height: 1 });
    tiles.add({ layer: this, canvas, coords, done: () => done(null, canvas) });
    queueMicrotask(redraw);
    return canvas;
  },
});

/** The last answer changes a `local` layer only under itself, so its other tiles still hold. */
function keepUntouched() {
  const { touched, version } = state.summary;
  if (!touched) return;
  const [row, col, height, width] = touched;
  for (const tile of tiles) {
    if (!tile.layer.options.local || tile.loading || tile.shown !== `version=${version - 1}`) continue;
    const { x, y, z } = tile.coords;
    const span = tile.layer.getTileSize().x / 2 ** z;
    const apart = (y + 1) * span <= row || y * span >= row + height || (x + 1) * span <= col || x * span >= col + width;
    if (apart) tile.shown = wanted(tile);
  }
}

on("summary", keepUntouched);
on("summary waiting", redraw);
