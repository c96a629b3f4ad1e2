// The tool bar.

import { act, enqueue } from "./commands.js";
import { add, byId } from "./dom.js";
import { asking, emit, on, refresh, state } from "./state.js";

export const TOOLS = {
  Guide: { key: "G", hint: "Answer for the pixels that help the map most." },
  Click: { key: "C", hint: "Click a pixel to give it the chosen class." },
  Brush: { key: "B", hint: "Drag to paint with the chosen class. [ and ] change the size, and the right button pans." },
  Polygon: { key: "P", hint: "Click each corner. Enter or a double click closes it, and Esc gives it up." },
  Eraser: { key: "E", hint: "Drag over answers to remove them. A cluster's name is removed under Review." },
  Cluster: { key: "K", hint: "The cluster under the cursor is outlined. Click to give all of it the chosen class. Other answers in it still count for more." },
  Inspect: { key: "X", hint: "Click a pixel to keep its spectrum and coordinates on show. Nothing is stored." },
  Validate: { key: "V", hint: "Measure the map's accuracy on random pixels, answered with the map hidden." },
};

function showTool() {
  for (const button of byId("tools").children) button.ariaPressed = String(button.textContent === state.tool);
}

function take(tool) {
  if (tool === state.tool) return;
  state.tool = tool;
  showTool();
  emit("tool");
  if (asking()) enqueue(() => refresh());
}

/** Take the tool that has this key, and say whether there is one. */
export function takeByKey(key) {
  const tool = Object.keys(TOOLS).find((name) => TOOLS[name].key === key);
  if (tool) take(tool);
  return Boolean(tool);
}

export function setUpTools() {
  for (const [name, { key, hint }] of Object.entries(TOOLS)) {
    const button = add(byId("tools"), "button", { textContent: name, title: `${hint} (Shift+${key})` });
    button.addEventListener("click", () => take(name));
  }
  showTool();
  const context = byId("context");
  context.addEventListener("change", () => act({ action: "context", on: context.checked }));
  on("waiting", () => state.waiting || (context.checked = state.summary.context));
}
