// The list of classes, and adding and editing them. Only a class's own button answers.

import { enqueue, say, store } from "./commands.js";
import { add, areaText, byId, countText, onClick, onSubmit } from "./dom.js";
import { pick } from "./questions.js";
import { asking, choose, CLASS_KEYS, classOf, emit, on, state } from "./state.js";

const rows = new Map(); // by class value; kept, so that an open colour picker outlives a redraw
let exact = null; // the areas of the store's own map, once that has caught up
let editing = null;

/** The class is looked up when the command runs, since an earlier one may rename it. */
const edit = (value, body) => enqueue(() => classOf(value) && store({ ...body, label: classOf(value).name }));

function openEditor(value) {
  const { name } = classOf(value);
  editing = value;
  byId("class-title").textContent = byId("new-name").value = name;
  byId("merge-into").replaceChildren();
  for (const other of state.summary.classes) {
    if (other.value !== value) add(byId("merge-into"), "option", { value: other.name, textContent: other.name });
  }
  byId("merge").hidden = state.summary.classes.length < 2;
  byId("class-dialog").showModal();
  byId("new-name").select();
}

function finishEditing(body) {
  byId("class-dialog").close();
  document.activeElement.blur();
  edit(editing, body);
}

function makeRow(value) {
  const item = document.createElement("li");
  const color = add(item, "input", { type: "color" });
  const button = add(item, "button", { className: "pick" });
  const row = {
    item,
    color,
    button,
    key: add(button, "kbd", { ariaHidden: "true" }),
    name: add(button, "span", { className: "name" }),
    answers: add(item, "small", { className: "answers" }),
    area: add(item, "small", { className: "area" }),
    plot: add(item, "input", { type: "checkbox", checked: state.plotted.has(value) }),
    more: add(item, "button", { textContent: "…", title: "Rename, merge or delete" }),
  };
  color.addEventListener("change", () => edit(value, { action: "recolor", color: color.value }));
  button.addEventListener("click", () => pick((classes) => classes.find((one) => one.value === value)));
  row.more.addEventListener("click", () => openEditor(value));
  row.plot.addEventListener("change", () => {
    state.plotted[row.plot.checked ? "add" : "delete"](value);
    emit("plotted");
  });
  return row;
}

function fillRow(row, one, place) {
  const counts = exact?.version === state.summary.version ? (exact.areas[one.value] ?? one) : null;
  row.item.classList.toggle("chosen", !asking() && one.value === state.chosen);
  if (row.stored !== one.color) row.color.value = row.stored = one.color;
  row.key.textContent = CLASS_KEYS[place] ?? "";
  row.name.textContent = row.button.title = one.name;
  row.answers.textContent = one.answers;
  row.area.textContent = (counts || !one.pixels ? "" : "≈") + areaText(counts ?? one);
  row.area.title = counts ? countText(counts.pixels, "pixel") : "Estimated from a sample of the map";
  row.color.ariaLabel = `Colour of ${one.name}`;
  row.plot.ariaLabel = `Plot ${one.name}`;
  row.more.ariaLabel = `Edit ${one.name}`;
}

function show() {
  const list = byId("classes");
  for (const [value, { item }] of rows) {
    if (!classOf(value) && rows.delete(value)) item.remove();
  }
  state.summary.classes.forEach((one, place) => {
    if (!rows.has(one.value)) rows.set(one.value, makeRow(one.value));
    const row = rows.get(one.value);
    if (list.children[place] !== row.item) list.insertBefore(row.item, list.children[place] ?? null);
    fillRow(row, one, place);
  });
}

async function addClass(name) {
  const before = new Set(state.summary.classes.map((one) => one.value));
  await store({ action: "add", name });
  const { classes } = state.summary;
  const named = classes.find((one) => one.name.toLowerCase() === name.toLowerCase());
  const added = named ?? classes.find((one) => !before.has(one.value));
  if (!added) return;
  choose(added.value);
  rows.get(added.value).item.scrollIntoView({ block: "nearest" });
  const key = CLASS_KEYS[classes.indexOf(added)];
  if (asking()) say(`${byId("said").textContent} ${key ? `Press ${key}` : "Click it"} to answer with it.`);
}

export function setUpClasses() {
  on("summary chosen tool", show);
  on("areas", (saved) => {
    exact = saved;
    show();
  });
  onSubmit("new-class", () => {
    const name = byId("name").value.trim();
    byId("name").value = "";
    byId("name").blur();
    if (name) enqueue(() => addClass(name));
  });
  onSubmit("rename", () => finishEditing({ action: "rename", name: byId("new-name").value }));
  onSubmit("merge", () => finishEditing({ action: "merge", into: byId("merge-into").value }));
  onClick("delete", () => finishEditing({ action: "delete" }));
}
