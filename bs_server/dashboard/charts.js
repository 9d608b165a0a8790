// The two kinds of chart, as lists of SVG elements.

import { svg } from "./dom.js";

const BEAM_RANGE_DB = 20;

// One bar per index for `seen`, and one mark for `predicted`, in a box 240 high. It is drawn at
// the width that it is shown at, so that its text keeps its size on a phone.
export function useChart(seen, predicted, boxWidth, onPick) {
  const [left, right, top, bottom] = [44, boxWidth - 4, 10, 204];
  const largest = Math.max(...seen, ...predicted);
  const tick = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1].find((step) => largest <= 5 * step) ?? 0.2;
  const ticks = Math.ceil(largest / tick);
  const y = (share) => bottom - ((bottom - top) * share) / (ticks * tick);
  const width = (right - left) / seen.length;
  const percent = (share) => `${Number((100 * share).toFixed(1))}%`;
  const parts = [svg("text", { x: (left + right) / 2, y: 236 }, "index")];
  for (let line = 0; line <= ticks; line++) {
    parts.push(svg("path", { class: "grid", d: `M${left} ${y(line * tick)}H${right}` }),
      svg("text", { x: 22, y: y(line * tick) + 4 }, percent(line * tick)));
  }
  seen.forEach((share, index) => {
    const x = left + (index + 0.12) * width;
    const label = `${index}: ${percent(share)}, predicted ${percent(predicted[index])}`;
    const bar = { class: "bar", x, y: y(share), width: 0.76 * width, height: bottom - y(share) };
    parts.push(svg("rect", { ...bar, onpointerdown: () => onPick(index) }, svg("title", {}, label)),
      svg("path", { class: "mark", d: `M${x} ${y(predicted[index])}h${0.76 * width}` }));
    if (index % 2 ** Math.max(Math.ceil(Math.log2(32 / width)), 0) === 0) {
      parts.push(svg("text", { x: x + 0.38 * width, y: 220 }, String(index)));
    }
  });
  return parts;
}

// A polar plot with the boresight up and positive azimuths to the left, as seen from above.
const polar = ([x, y], radius, degrees) =>
  [x - radius * Math.sin((degrees * Math.PI) / 180), y - radius * Math.cos((degrees * Math.PI) / 180)];

export function lobe(azimuths, gains, peak, centre, radius) {
  const reach = (gain) => radius * Math.max(0, 1 + (gain - peak) / BEAM_RANGE_DB);
  const points = gains.map((gain, at) => polar(centre, reach(gain), azimuths[at]));
  return svg("polygon", { class: "lobe", points: [centre, ...points].join(" ") });
}

// One beam with its axes, in a 400 x 240 box.
export function beamChart(azimuths, gains, peak) {
  const [centre, radius] = [[200, 204], 170];
  const parts = [svg("text", { x: 200, y: 236 }, "array gain (dB) against azimuth")];
  for (let ring = 1; ring <= 4; ring++) {
    const r = (radius * ring) / 4;
    parts.push(svg("path", { class: "grid", d: `M${200 - r} 204a${r} ${r} 0 0 1 ${2 * r} 0` }),
      svg("text", { x: 200 + r, y: 220 }, String(peak - BEAM_RANGE_DB * (1 - ring / 4))));
  }
  for (let degrees = -90; degrees <= 90; degrees += 30) {
    const [x, y] = polar(centre, radius + 15, degrees);
    parts.push(svg("path", { class: "grid", d: `M${centre}L${polar(centre, radius, degrees)}` }),
      svg("text", { x, y: y + 3 }, `${degrees}°`));
  }
  return [...parts, lobe(azimuths, gains, peak, centre, radius)];
}
