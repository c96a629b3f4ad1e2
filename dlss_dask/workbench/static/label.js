"use strict";
// Class names are users' text, so they only ever reach the page through textContent.

const CLASS_KEYS = "1234567890abcdefghijklmopqrtvwxyz"; // n, s and u have their own jobs
const token = new URLSearchParams(location.search).get("token");
const byId = (id) => document.getElementById(id);
let state = null;
let busy = false;

async function call(path, body) {
  if (busy) return; // a key pressed now would answer a query that is not shown yet
  busy = true;
  try {
    const response = await fetch(path, {
      method: body ? "POST" : "GET",
      headers: { "X-Token": token, "Content-Type": "application/json" },
      body: body && JSON.stringify(body),
    });
    state = await response.json();
    draw();
  } catch {
    byId("problem").textContent =
      "The server did not answer. Earlier answers are stored; run dlss-dask label again to go on.";
  } finally {
    busy = false;
  }
}

function answer(label) {
  if (state?.query) call("/answer", { row: state.query.row, col: state.query.col, label });
}

function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function drawClasses() {
  byId("classes").replaceChildren();
  state.classes.forEach((kind, place) => {
    const button = add(byId("classes"), "button");
    add(button, "kbd", CLASS_KEYS[place] ?? "");
    const swatch = add(button, "b");
    swatch.className = "swatch";
    swatch.style.background = kind.color;
    add(button, "span", kind.name);
    add(button, "small", kind.answers);
    button.onclick = () => answer(kind.name);
  });
}

function drawSpectra() {
  const plot = byId("spectra");
  const shape = (tag, attributes, text = "") => {
    const child = plot.appendChild(document.createElementNS(plot.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    child.textContent = text;
  };
  plot.replaceChildren();
  const lines = state.classes.map((kind) => [kind.spectrum, kind.color, 1.3]);
  if (state.query) lines.push([state.query.spectrum, "#000", 2.2]);
  const values = lines.flatMap(([spectrum]) => spectrum);
  if (!values.length) return;
  const range = (all) => [all.reduce((a, b) => Math.min(a, b)), all.reduce((a, b) => Math.max(a, b))];
  const [[left, right], [low, high]] = [range(state.positions), range(values)];
  const x = (position) => 55 + (365 * (position - left)) / (right - left || 1);
  const y = (value) => 295 - (285 * (value - low)) / (high - low || 1);
  shape("path", { d: "M55 10V295H420", stroke: "#8c959f" });
  for (const share of [0, 0.25, 0.5, 0.75, 1]) {
    const [position, value] = [left + share * (right - left), low + share * (high - low)];
    shape("text", { x: x(position), y: 312, "text-anchor": "middle" }, Math.round(position));
    shape("text", { x: 50, y: y(value) + 4, "text-anchor": "end" }, Number(value.toPrecision(3)));
  }
  shape("text", { x: 237, y: 332, "text-anchor": "middle" }, state.axis);
  const step = state.positions.length > 20 ? (right - left) / state.positions.length : Infinity;
  const joined = (band) => band && Math.abs(state.positions[band] - state.positions[band - 1]) < 4 * step;
  for (const [spectrum, stroke, width] of lines) {
    const d = spectrum.map((value, band) => `${joined(band) ? "L" : "M"}${x(state.positions[band])} ${y(value)}`);
    shape("path", { d: d.join(""), stroke, "stroke-width": width });
  }
}

function draw() {
  const { query, shape } = state;
  byId("question").textContent = query
    ? `What is at row ${query.row}, column ${query.col}?`
    : "No pixel is left to ask about.";
  byId("count").textContent = `${state.answers} answer${state.answers === 1 ? "" : "s"} stored`;
  byId("problem").textContent = state.problem ?? "";
  byId("map-title").textContent = state.answers ? "Map from your answers" : "Map before any answer";
  byId("undo").disabled = !state.can_undo;
  byId("skip").disabled = byId("name").disabled = !query;
  if (query) byId("close-up").src = query.close_up;
  for (const name of ["scene", "map"]) {
    byId(name).src = state[name];
    byId(name).parentElement.style.setProperty("--aspect", shape[1] / shape[0]);
    const marker = byId(name).nextElementSibling;
    marker.hidden = !query;
    if (query) {
      marker.style.top = `${(100 * (query.row + 0.5)) / shape[0]}%`;
      marker.style.left = `${(100 * (query.col + 0.5)) / shape[1]}%`;
    }
  }
  drawClasses();
  drawSpectra();
}

byId("skip").onclick = () => answer("");
byId("undo").onclick = () => call("/undo", {});
byId("new-class").onsubmit = (event) => {
  event.preventDefault();
  if (busy || !byId("name").value.trim()) return;
  answer(byId("name").value);
  byId("name").value = "";
  byId("name").blur();
};

document.onkeydown = (event) => {
  if (event.target === byId("name")) {
    if (event.key === "Escape") byId("name").blur();
    return;
  }
  if (!state || event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  const kind = key.length === 1 && state.classes[CLASS_KEYS.indexOf(key)];
  if (key === "n") byId("name").focus();
  else if (key === "s") byId("skip").click();
  else if (key === "u") byId("undo").click();
  else if (kind) answer(kind.name);
  else return;
  event.preventDefault();
};

call("/state");
