// How much of the map each recent answer changed, and how well the answers predict each other.

import { byId, percent } from "./dom.js";
import { axes, onResize } from "./plotting.js";
import { on, state } from "./state.js";

const MIN_SLOTS = 10; // so that the first bars are not as wide as the plot
const AVERAGED = 5; // answers, since a single one says little

function draw() {
  const { recent, agreement } = state.summary;
  const last = recent.slice(-AVERAGED).map((step) => step.changed);
  byId("changed").textContent = last.length ? `Change ${percent(d3.mean(last))} each.` : "Bars: how much each answer changes the map.";
  byId("changed").title = `The share of the map that each of the last ${AVERAGED} answers changed, on average`;
  byId("agreement").textContent = agreement === null ? "" : `Held-out agreement ${percent(agreement)}.`;
  const slots = Math.max(recent.length, MIN_SLOTS);
  const x = { domain: [0.5 - slots, 0.5], whole: true, format: (back) => (back ? `${-back} ago` : "last") };
  const { svg, across, up } = axes("convergence", x, { domain: [0, 1], format: d3.format("%") });
  const at = (place) => across(place + 1 - recent.length);
  const width = 0.7 * (across(1) - across(0));
  const height = (step) => Math.max(up(0) - up(step.changed), 1);
  svg.selectAll("rect").data(recent).enter().append("rect")
    .attr({ class: "changed", width, height, x: (_, place) => at(place) - width / 2, y: (step) => up(0) - height(step) })
    .append("title").text((step) => `${percent(step.changed)} of the map changed`);
  const line = d3.svg.line().defined((step) => step.agreement !== null).x((_, place) => at(place)).y((step) => up(step.agreement));
  svg.append("path").attr({ class: "agreement", d: line(recent) });
}

export function setUpConvergence() {
  on("summary", draw);
  onResize("convergence", draw);
}
