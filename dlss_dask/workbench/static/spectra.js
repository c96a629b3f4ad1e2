// A pixel's spectrum beside the mean and spread of some classes.

import { showError } from "./commands.js";
import { byId } from "./dom.js";
import { axes, onResize } from "./plotting.js";
import { get } from "./requests.js";
import { isValidating, classOf, on, state } from "./state.js";

const GAP = 4; // times the usual step between bands, beyond which bands are missing
const FEW_BANDS = 20; // up to here a sensor's bands are far apart by design
const MAX_NAMED = 4; // more names would cover the lines; the class list has the colours
const spreads = new Map(); // by class value: { version, mean, deviation }
let probe = null;

/** Those that are ticked. Else the pixel's two likeliest, and the one that is drawn with. */
function plotted() {
  const ticked = [...state.plotted].filter(classOf);
  if (ticked.length || isValidating()) return ticked;
  const likeliest = probe?.likeliest.slice(0, 2).map((one) => one.value) ?? [];
  return [...new Set([...likeliest, ...(state.tool === "Guide" && likeliest.length ? [] : [state.chosen])])].filter(classOf);
}

/** The bands in order of wavelength, with null where a line must break. */
function bandsWithGaps() {
  const { positions } = state.facts;
  const order = d3.range(positions.length).toSorted((a, b) => positions[a] - positions[b]);
  const steps = d3.pairs(order).map(([a, b]) => positions[b] - positions[a]);
  const widest = positions.length > FEW_BANDS ? GAP * d3.median(steps) : Infinity;
  return order.flatMap((band, place) => (steps[place - 1] > widest ? [null, band] : [band]));
}

function fetchSpread(value) {
  const { version } = state.summary;
  const known = spreads.get(value) ?? { mean: [], deviation: [] };
  if (known.version === version) return;
  spreads.set(value, { ...known, version });
  get("spread", { value }).then((found) => draw(spreads.set(value, { ...found, version })), showError);
}

const tickText = (value) => (Math.abs(value) >= 1e4 ? d3.format("s")(value) : String(Number(value.toPrecision(6))));

function draw() {
  const { positions, axis, unit } = state.facts;
  plotted().forEach(fetchSpread);
  const classes = plotted().map((value) => ({ ...classOf(value), ...spreads.get(value) })).filter((one) => one.mean.length);
  const own = probe?.spectrum ?? [];
  const ends = classes.flatMap((one) => one.mean.flatMap((mean, band) => [mean - one.deviation[band], mean + one.deviation[band]]));
  const [low = 0, high = 1] = d3.extent([...own, ...ends]);
  const x = { domain: d3.extent(positions), format: String, whole: true, title: unit ? axis : `${axis}, counted from 0` };
  const { svg, across, up } = axes("spectra", x, { domain: [low, high > low ? high : low + 1], format: tickText });
  const bands = bandsWithGaps();
  const shaped = (shape, values) => shape.defined((band) => band !== null && values[band] !== null).x((band) => across(positions[band]));
  const line = (values) => shaped(d3.svg.line(), values).y((band) => up(values[band]))(bands);
  for (const { mean, deviation, color, name } of classes) {
    const area = shaped(d3.svg.area(), mean).y0((band) => up(mean[band] - deviation[band])).y1((band) => up(mean[band] + deviation[band]));
    svg.append("path").attr({ class: "spread", fill: color, d: area(bands) });
    svg.append("path").attr({ class: "mean", stroke: color, d: line(mean) }).append("title").text(name);
  }
  if (own.length) svg.append("path").attr({ class: "own", d: line(own) });
  classes.slice(0, MAX_NAMED).forEach(({ color, name }, place) => {
    const key = svg.append("text").attr({ class: "key", x: across.range()[1], y: 12 * (place + 1), "text-anchor": "end" });
    key.append("tspan").text(`${name} `);
    key.append("tspan").style("fill", color).text("■");
  });
  if (!probe) return;
  byId("spectrum-title").textContent = `Spectrum at row ${probe.row}, column ${probe.col}`;
  byId("spectrum-source").textContent = `Black: ${probe.source}.${classes.length ? " Colours: mean ± 1 s.d." : ""}`;
  const nearest = state.summary.clusters.find((one) => one.value === probe.cluster)?.nearest;
  const listed = nearest?.map((one) => `${one.name}${one.name === one.class ? "" : ` (${one.class})`} ${one.angle.toFixed(1)}°`);
  byId("nearest").textContent = listed && !isValidating() ? `Nearest to cluster ${probe.cluster}: ${listed.join(", ")}` : "";
}

export function setUpSpectra() {
  on("probe", (found) => {
    probe = found;
    draw();
  });
  on("asked chosen plotted tool", draw);
  onResize("spectra", draw);
}
