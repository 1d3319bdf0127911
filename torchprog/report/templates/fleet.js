"use strict";
// Users' text enters the page through textContent alone.

const charts = JSON.parse(document.getElementById("charts").textContent);
const table = document.getElementById("fleet");
const body = table.tBodies[0];
const rows = [...body.rows];
const headings = [...table.tHead.rows[0].cells];
const format = (value, digits = 3) =>
  value.toLocaleString("en", Math.abs(value) >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits });

function add(parent, tag, attributes = {}, text = "") {
  const inChart = tag === "svg" || parent instanceof SVGElement;
  const element = inChart ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

function ticks(low, span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= span / count);
  const first = Math.ceil(low / step);
  const length = Math.floor((low + span) / step + 1e-9) - first + 1;
  return Array.from({ length: Math.min(length, 2 * count) }, (_, i) => (first + i) * step + 0);
}

// A chart whose marks are placed by their share of each axis.
function chart(parent, { width, height, label, reach, low, span }) {
  const svg = add(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });
  const levels = ticks(low, span, 4).map((value) => [value, format(value, 7)]);
  const left = 10 + 6.5 * Math.max(3, ...levels.map(([, text]) => text.length));
  const x = (share) => left + share * (width - left - 14);
  const y = (share) => height - 20 - share * (height - 28);
  for (const [value, text] of levels) {
    const level = y((value - low) / span);
    add(svg, "line", { class: "grid", x1: x(0), x2: x(1), y1: level, y2: level });
    add(svg, "text", { x: left - 5, y: level + 4, "text-anchor": "end" }, text);
  }
  for (const value of ticks(0, reach, Math.round(width / 70))) {
    add(svg, "text", { x: x(value / reach), y: height - 4, "text-anchor": "middle" }, format(value));
  }
  const points = (values) => values.map((value, i) => `${x(i / (values.length - 1))},${y(value / charts.steps)}`);
  return {
    path([mean, lower, upper]) {
      if (lower) add(svg, "polygon", { class: "band", points: [...points(lower), ...points(upper).reverse()].join(" ") });
      add(svg, "polyline", { class: "curve", points: points(mean).join(" ") });
    },
    dot: (across, up) => add(svg, "circle", { cx: x(across / charts.steps), cy: y(up / charts.steps), r: 1.6 }),
    shade: (share) => add(svg, "rect", { class: "window", x: x(0), y: y(1), width: x(share) - x(0), height: y(0) - y(1) }),
    mark(share, text) {
      add(svg, "line", { class: "mark", x1: x(share), x2: x(share), y1: y(0), y2: y(1) });
      const flipped = share > 0.8;
      add(svg, "text", { x: x(share) + (flipped ? -4 : 4), y: y(0) - 4, "text-anchor": flipped ? "end" : "start" }, text);
    },
  };
}

function meters(parent, heading, entries) {
  const box = add(parent, "div");
  add(box, "h3", {}, heading);
  for (const { name, share, text } of entries) {
    const meter = add(box, "div", { class: "meter" });
    add(meter, "span", { title: name }, name);
    add(meter, "i", { class: share < 0 ? "shorter" : "", style: `width:${100 * Math.abs(share)}%` });
    add(meter, "span", {}, text);
  }
}

function drawSurvival(panel, { survival, replace_in }) {
  const { reach, path } = survival;
  const label = `Chance of surviving the time ahead${path.length > 1 ? ", with its 95% band" : ""}`;
  add(panel, "h3", {}, label);
  const plot = chart(panel, { width: 560, height: 180, label, reach, low: 0, span: 1 });
  plot.shade(Math.min(1, charts.window / reach));
  plot.path(path);
  if (replace_in !== null && replace_in <= reach) plot.mark(replace_in / reach, "replace");
  add(panel, "p", { class: "quiet" }, "The shaded time runs to the next service window.");
}

function drawCauses(panel, { modes, effects }) {
  const pair = add(panel, "div", { class: "pair" });
  if (modes.length > 1) {
    const entries = modes.map((share, i) => ({ name: charts.modes[i], share, text: `${Math.round(100 * share)}%` }));
    meters(pair, "Failure modes", entries);
  }
  const greatest = Math.max(0, ...effects.map(([, effect]) => Math.abs(effect)));
  if (greatest > 0) {
    const entries = effects.map(([sensor, effect]) => ({
      name: charts.sensors[sensor],
      share: effect / greatest,
      text: Math.abs(effect) < greatest / 1000 ? "0" : (effect > 0 ? "+" : "−") + format(Math.abs(effect), 2),
    }));
    meters(pair, "Each sensor's effect on the RUL", entries);
  }
}

function drawSensors(panel, { sensors, age, end }) {
  const pair = add(panel, "div", { class: "pair" });
  for (const { sensor, low, span, x, y, path } of sensors) {
    const box = add(pair, "div", { class: "sensor" });
    add(box, "h3", {}, charts.sensors[sensor]);
    const plot = chart(box, { width: 280, height: 125, label: charts.sensors[sensor], reach: end, low, span });
    x.forEach((across, i) => plot.dot(across, y[i]));
    if (path) plot.path(path);
    plot.mark(age / end, "now");
  }
  const forecast = sensors.some(({ path }) => path) ? ", and the forecast with its 95% band" : "";
  if (sensors.length) add(panel, "p", { class: "quiet" }, `Readings by age, averaged in a long record${forecast}.`);
}

function choose(row) {
  const previous = body.querySelector(".chosen");
  previous?.classList.remove("chosen");
  if (previous) previous.tabIndex = -1;
  row.classList.add("chosen");
  row.tabIndex = 0;
  const unit = charts.units[row.dataset.position];
  const panel = document.getElementById("unit");
  panel.replaceChildren();
  add(panel, "h2", {}, `Unit ${row.cells[0].textContent}`);
  if (unit.survival) drawSurvival(panel, unit);
  drawCauses(panel, unit);
  drawSensors(panel, unit);
}

function sortBy(heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach((other) => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const numeric = !heading.classList.contains("text");
  const compare = numeric ? (a, b) => (a > b) - (a < b) : new Intl.Collator("en", { numeric: true }).compare;
  const key = (cell) => (numeric ? Number(cell.dataset.value) : cell.textContent);
  const keyed = rows.map((row) => [key(row.cells[heading.cellIndex]), row]);
  const sorted = document.createDocumentFragment();
  body.replaceChildren();
  for (const [, row] of keyed.sort(([a], [b]) => sign * compare(a, b))) sorted.append(row);
  body.append(sorted);
  table.parentElement.scrollTop = 0;
}

const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
// The id, the mode's name and "due". Numbers would match nearly any search for a numbered unit.
const words = rows.map((row) => plain([...row.querySelectorAll(".text, .due")].map((cell) => cell.firstChild.data).join("\n")));

function search(text) {
  const wanted = plain(text).trim();
  rows.forEach((row, i) => (row.hidden = !words[i].includes(wanted)));
  const found = [...body.rows].filter((row) => !row.hidden);
  document.getElementById("count").textContent = wanted ? `${found.length} of ${rows.length}` : "";
  if (wanted && found.length) choose(found.find((row) => plain(row.cells[0].textContent) === wanted) ?? found[0]);
}

headings.forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
document.getElementById("search").addEventListener("input", (event) => search(event.target.value));
body.addEventListener("click", (event) => choose(event.target.closest("tr")));
body.addEventListener("keydown", (event) => {
  const towards = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
  if (!towards) return;
  event.preventDefault();
  let row = event.target[towards];
  while (row?.hidden) row = row[towards];
  if (row) {
    choose(row);
    row.focus();
  }
});
choose(rows[0]);
