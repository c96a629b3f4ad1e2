// The pixel that Guide or Validate asks about, and answering, undoing and redoing.

import { showAccuracy } from "./accuracy.js";
import { act, enqueue, store } from "./commands.js";
import { add, addSwatch, byId, countText, onClick, onSubmit, percent } from "./dom.js";
import { asking, isValidating, choose, CLASS_KEYS, classOf, on, refresh, state } from "./state.js";
import { TOOLS } from "./tools.js";
import { flyTo, mark } from "./view.js";

let flownTo; // undefined at first, when the whole scene says more than a close-up

const asked = () => (state.asked?.tool === state.tool ? state.asked : null);
const boxOf = ({ row, col }) => [row, col, 1, 1];

async function answer(tool, label) {
  if (state.asked?.tool !== tool) await refresh(tool); // the tool was changed while this key waited
  if (!state.asked) return;
  const { row, col } = state.asked;
  await store({ action: "answer", row, col, label }, tool === "Validate" ? "validation" : "act");
  if (tool === "Validate" && isValidating() && !state.validation.next) await showAccuracy();
}

/** Answer with a class, or choose it to draw with. It is looked up once earlier commands are done. */
export function pick(find) {
  const [tool, answering] = [state.tool, asking()];
  enqueue(async () => {
    const one = find(state.summary.classes);
    if (one) choose(one.value);
    if (one && answering) await answer(tool, one.name);
  });
}

export function skip() {
  const { tool } = state;
  if (asking()) enqueue(() => answer(tool, ""));
}

export function undo() {
  const validating = isValidating();
  enqueue(async () => {
    if (validating ? state.validation?.done : state.summary.undo) {
      await store({ action: "undo" }, validating ? "validation" : "act");
    }
  });
}

export function redo() {
  if (!isValidating()) act({ action: "redo" });
}

function showLikeliest() {
  byId("likeliest").replaceChildren();
  const likeliest = (state.tool === "Guide" && asked()?.likeliest) || [];
  // A novel pixel's hint takes the room of one class.
  for (const { value, chance } of asked()?.novel ? likeliest.slice(0, 2) : likeliest) {
    const one = classOf(value);
    if (!one) continue;
    const button = add(byId("likeliest"), "button");
    add(button, "kbd", { textContent: CLASS_KEYS[state.summary.classes.indexOf(one)] ?? "" });
    addSwatch(button, one.color);
    add(button, "span", { textContent: one.name });
    add(button, "small", { textContent: percent(chance) });
    button.addEventListener("click", () => pick((classes) => classes.find((other) => other.value === value)));
  }
}

/** The heading and the hint under it. */
function wording(settled) {
  const [{ tool, validation, summary }, pixel] = [state, asked()];
  if (pixel) {
    const question = `What is at row ${pixel.row}, column ${pixel.col}?`;
    if (isValidating()) return [question, `Validation pixel ${validation.done + 1} of ${validation.total}. The map is hidden, and these answers are not taught.`];
    if (!summary.classes.length) return [question, "It is in the yellow ring. Press n to name its class, and then that class's key to answer."];
    if (pixel.novel) return [question, "Unlike anything taught. A new class?"];
    return [question, pixel.likeliest.length ? "" : "Press its class's key, or n to name a new class. Hold Space to see the image alone."];
  }
  if (settled && tool === "Guide") return ["No pixel is left to ask about.", ""];
  if (settled && isValidating() && validation) return [`All ${countText(validation.total, "pixel")} are done.`, "Accuracy shows the result."];
  const drawsWith = ["Click", "Brush", "Polygon", "Cluster"].includes(tool);
  return [drawsWith ? `${tool}: ${classOf(state.chosen)?.name ?? "press n to name a class"}` : tool, TOOLS[tool].hint];
}

function showTask(settled) {
  const { summary, validation } = state;
  [byId("question").textContent, byId("hint").textContent] = wording(settled);
  byId("asking").hidden = !asked() && !(isValidating() && validation);
  byId("skip").disabled = byId("go-to").disabled = !asked();
  byId("show-accuracy").hidden = !(isValidating() && validation?.done);
  byId("draw-sample").hidden = !(settled && isValidating() && !validation);
  byId("undo").disabled = !(isValidating() ? validation?.done : summary.undo);
  byId("redo").disabled = isValidating() || !summary.redo;
  byId("undo").title = `${(!isValidating() && summary.undo) || "Undo"} (u)`;
  byId("redo").title = `${summary.redo ?? "Redo"} (Ctrl+Y)`;
  byId("count").textContent = `${countText(summary.answers, "answer")} stored`;
  showLikeliest();
}

function showPixel() {
  const box = asked() && boxOf(asked());
  if (asking()) mark(box);
  if (box && flownTo !== undefined && flownTo !== String(box)) flyTo(box);
  flownTo = String(box);
}

export function setUpQuestions() {
  on("asked", () => {
    showTask(true);
    showPixel();
  });
  on("tool", () => {
    flownTo = null;
    mark(null);
    showTask(false);
  });
  on("chosen", () => asking() || showTask(true));
  onClick("skip", skip);
  onClick("undo", undo);
  onClick("redo", redo);
  onClick("go-to", () => flyTo(boxOf(asked())));
  onClick("show-accuracy", () => enqueue(showAccuracy));
  onClick("draw-again", () => {
    byId("accuracy-dialog").close();
    byId("asking").hidden = true;
    byId("draw-sample").hidden = false;
  });
  onSubmit("draw-sample", () => {
    const count = byId("sample-size").valueAsNumber;
    document.activeElement.blur();
    enqueue(() => store({ action: "draw", count }, "validation"));
  });
}
