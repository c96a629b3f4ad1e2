// Empty axes with round ticks, which fill an SVG element.

import { byId } from "./dom.js";

const [TICK_WIDTH, TICK_HEIGHT] = [55, 32]; // screen pixels that a tick's label needs

/** `x` and `y` are { domain, format, whole }; `x` may have a `title`. */
export function axes(id, x, y) {
  const { width, height } = byId(id).getBoundingClientRect();
  const [left, bottom] = [42, height - (x.title ? 30 : 18)];
  const svg = d3.select(byId(id));
  svg.selectAll("*").remove();
  const across = d3.scale.linear().domain(x.domain).range([left, width - 14]);
  const counts = [Math.max(width / TICK_WIDTH - 1, 2), Math.max(bottom / TICK_HEIGHT, 2)];
  const up = d3.scale.linear().domain(y.domain).range([bottom, 8]).nice(counts[1]);
  const draw = (scale, options, count, side, shift) => {
    const ticks = scale.ticks(count).filter((tick) => !options.whole || Number.isInteger(tick));
    const axis = d3.svg.axis().scale(scale).orient(side).tickValues(ticks).tickFormat(options.format).tickSize(3, 0);
    svg.append("g").attr({ class: `axis ${side}`, transform: `translate(${shift})` }).call(axis);
  };
  draw(across, x, counts[0], "bottom", [0, bottom]);
  draw(up, y, counts[1], "left", [left, 0]);
  if (x.title) svg.append("text").attr({ x: (left + width) / 2, y: height - 2, "text-anchor": "middle" }).text(x.title);
  return { svg, across, up };
}

export const onResize = (id, draw) => new ResizeObserver(() => draw()).observe(byId(id).parentElement);
