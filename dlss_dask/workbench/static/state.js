// What the modules share, and how they hear that it has changed.

import { get } from "./requests.js";

/** Each class's key, by its place in the list. n, s and u have their own jobs. */
export const CLASS_KEYS = "1234567890abcdefghijklmopqrtvwxyz";

export const state = {
  facts: null, // what never changes
  summary: null, // what follows from the answers
  tool: "Guide",
  chosen: null, // the value of the class that is drawn with
  validation: null, // how far the sample has come
  asked: null, // the probe of the pixel that Guide or Validate asks about
  plotted: new Set(), // the values of the classes whose spectra are ticked
  waiting: 0, // commands that have not finished
};

const events = new EventTarget();

/** `names` is a list, such as "summary tool". */
export function on(names, handle) {
  for (const name of names.split(" ")) events.addEventListener(name, (event) => handle(event.detail));
}

export const emit = (name, detail) => events.dispatchEvent(new CustomEvent(name, { detail }));

export const classOf = (value) => state.summary.classes.find((one) => one.value === value);

/** While validating, nothing may hint at what the map says. */
export const isValidating = () => state.tool === "Validate";

export const asking = () => state.tool === "Guide" || isValidating();

export function choose(value) {
  state.chosen = value;
  emit("chosen");
}

/** Fetch what the answers now teach, and the next pixel to ask about. */
export async function refresh(tool = state.tool) {
  state.summary = await get("summary", tool === "Guide" ? { query: 1 } : {});
  if (!classOf(state.chosen)) state.chosen = state.summary.classes[0]?.value ?? null;
  emit("summary");
  if (tool === "Validate") state.validation = await get("validation");
  const pixel = tool === "Validate" ? state.validation?.next : state.summary.query;
  const probe = pixel && (await get("pixel", { row: pixel[0], col: pixel[1] }));
  state.asked = probe ? { ...probe, tool } : null;
  if (tool === state.tool) emit("asked");
}
