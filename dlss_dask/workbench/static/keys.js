// The keyboard. Plain keys belong to the classes, so tools and layers take Shift.

import { say } from "./commands.js";
import { byId } from "./dom.js";
import { closePolygon, dropCorner, cancelDrawing, resizeBrush } from "./drawing.js";
import { toggleLayer, peek } from "./layers.js";
import { copyPlace } from "./pointing.js";
import { pick, redo, skip, undo } from "./questions.js";
import { CLASS_KEYS, state } from "./state.js";
import { takeByKey } from "./tools.js";
import { fit, map } from "./view.js";

const PAN = 120; // screen pixels
const pan = (x, y) => () => map.panBy([x * PAN, y * PAN], { animate: false });
/** These may repeat while held, since they store nothing. */
const MOVES = {
  arrowleft: pan(-1, 0),
  arrowright: pan(1, 0),
  arrowup: pan(0, -1),
  arrowdown: pan(0, 1),
  "+": () => map.zoomIn(),
  "=": () => map.zoomIn(),
  "-": () => map.zoomOut(),
  "[": () => resizeBrush(false),
  "]": () => resizeBrush(true),
  " ": () => peek(true),
  home: fit,
};
const ONCE = {
  n: () => byId("name").focus(),
  s: skip,
  u: undo,
  escape: cancelDrawing,
  backspace: dropCorner,
  "?": () => byId("help-dialog").showModal(),
};

const TYPING_PAUSE_MS = 1000; // without a letter, after which keys count again
let typedAt = -Infinity;

/** A letter that means nothing is taken for a name typed without n, whose other letters must not act. */
function typing({ key, timeStamp }) {
  const place = CLASS_KEYS.indexOf(key.toLowerCase());
  if (!/^\p{L}$/u.test(key)) return false;
  const unused = !state.waiting && place >= state.summary.classes.length;
  if (!unused && timeStamp - typedAt > TYPING_PAUSE_MS) return false;
  typedAt = timeStamp;
  say("Those letters were ignored. To name a class, press n first.");
  return true;
}

function withControl(key, shifted) {
  if (key === "c") return !String(getSelection()) && copyPlace();
  if (key === "y" || (key === "z" && shifted)) redo();
  else if (key === "z") undo();
  else return false;
  return true;
}

/** Says whether the key was used. */
function handle(event) {
  const key = event.key.toLowerCase();
  const altGraph = event.getModifierState("AltGraph"); // how some keyboards type [ and ]
  if ((event.ctrlKey || event.metaKey) && !altGraph) return !event.repeat && withControl(key, event.shiftKey);
  if (key in MOVES && (!event.altKey || key.length === 1)) MOVES[key]();
  else if (event.repeat || event.altKey) return key === "enter"; // a held Enter must not click again
  else if (key === "enter") return closePolygon();
  else if (event.shiftKey && /^[a-z]$/.test(key)) return takeByKey(key.toUpperCase()) || toggleLayer(key.toUpperCase());
  else if (typing(event)) return true;
  else if (key in ONCE) ONCE[key]();
  else if (key.length === 1 && CLASS_KEYS.includes(key)) pick((classes) => classes[CLASS_KEYS.indexOf(key)]);
  else return false;
  return true;
}

/** Whether the focused control has its own use for a key. */
function taken({ target, key }) {
  if (target.matches("select, input:not([type=checkbox], [type=range], [type=color])")) return true;
  if (key === " ") return target.matches("button, input");
  return target.matches("[type=range]") && /^(Arrow|Home|End)/.test(key);
}

export function setUpKeys() {
  document.addEventListener("keydown", (event) => {
    if (document.querySelector("dialog[open]") || !event.key) return;
    if (taken(event)) {
      if (event.key === "Escape" || (event.key === "Enter" && event.target.matches("input") && !event.target.form)) event.target.blur();
    } else if (handle(event)) event.preventDefault();
  });
  document.addEventListener("keyup", (event) => event.key === " " && peek(false));
  addEventListener("blur", () => peek(false));
  // A control that the mouse has used gives the keys back, so that Space or Enter cannot use it again.
  document.addEventListener("click", ({ target, detail }) => {
    if (detail && document.activeElement.matches("button, [type=checkbox], [type=range]") && !target.closest("dialog[open]")) {
      document.activeElement.blur();
    }
  });
  document.addEventListener("change", ({ target }) => target.matches("aside select") && target.blur());
}
