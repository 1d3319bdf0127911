"use strict";
// Users' text enters the page through textContent alone.

const charts = JSON.parse(document.getElementById("charts").textContent);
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

const inTime = (name) => (charts.time_unit ? `${name} (${charts.time_unit})` : name);

// A chart as wide as its parent, whose marks are placed by their share of each axis.
function chart(parent, { height, across, up, reach, low, span, steps = charts.steps }) {
  const width = Math.max(parent.clientWidth - (parent.tagName === "SECTION" ? 32 : 0), 160);
  const svg = add(parent, "svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${up} by ${across}` });
  const levels = ticks(low, span, 4).map((value) => [value, format(value, 7)]);
  const left = 26 + 6.5 * Math.max(2, ...levels.map(([, text]) => text.length));
  const x = (share) => left + share * (width - left - 14);
  const y = (share) => height - 36 - share * (height - 44);
  for (const [value, text] of levels) {
    const level = y((value - low) / span);
    add(svg, "line", { class: "grid", x1: x(0), x2: x(1), y1: level, y2: level });
    add(svg, "text", { x: left - 5, y: level + 4, "text-anchor": "end" }, text);
  }
  for (const value of ticks(0, reach, Math.max(2, Math.round(width / 80)))) {
    add(svg, "text", { x: x(value / reach), y: height - 21, "text-anchor": "middle" }, format(value));
  }
  add(svg, "text", { class: "title", x: x(0.5), y: height - 5 }, across);
  const most = Math.floor(height / 6.5);
  add(svg, "text", { class: "title", transform: `translate(11 ${y(0.5)}) rotate(-90)` }, up.length > most ? `${up.slice(0, most - 1)}…` : up);
  const points = (values) => values.map((value, i) => `${x(i / (values.length - 1))},${y(value / steps)}`);
  return {
    path([mean, lower, upper]) {
      if (lower) add(svg, "polygon", { class: "band", points: [...points(lower), ...points(upper).reverse()].join(" ") });
      add(svg, "polyline", { class: "curve", points: points(mean).join(" ") });
    },
    steps: (corners) => add(svg, "polyline", { class: "steps", points: corners.map(([a, b]) => `${x(a)},${y(b)}`).join(" ") }),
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
  const plot = chart(panel, { height: 200, across: inTime("time from now"), up: "still running (%)", reach, low: 0, span: 100 });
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
    meters(pair, "Each sensor's effect on the life left", entries);
  }
}

function drawSensors(panel, { sensors, age, end }) {
  const pair = add(panel, "div", { class: "pair" });
  for (const { sensor, low, span, x, y, path } of sensors) {
    const box = add(pair, "div", { class: "sensor" });
    add(box, "h3", {}, charts.sensors[sensor]);
    const plot = chart(box, { height: 150, across: inTime("age"), up: charts.sensors[sensor], reach: end, low, span });
    x.forEach((across, i) => plot.dot(across, y[i]));
    if (path) plot.path(path);
    plot.mark(age / end, "now");
  }
  const forecast = sensors.some(({ path }) => path) ? ", and the forecast with its 95% band" : "";
  if (sensors.length) add(panel, "p", { class: "quiet" }, `Readings by age, averaged in a long record${forecast}.`);
}

function drawLife(box, { fitted, steps, reach, oldest }) {
  const top = Math.min(1, 1.05 * Math.max(1e-9, ...fitted, ...steps.map(([, share]) => share)));
  box.replaceChildren();
  const plot = chart(box, { height: 260, across: inTime("age"), up: "failed by then (%)", reach, low: 0, span: 100 * top, steps: top });
  const corners = [[0, 0], ...steps, [oldest, steps.at(-1)?.[1] ?? 0]].map(([age, share]) => [age / reach, share / top]);
  plot.steps(corners.flatMap((corner, i) => [[corner[0], corners[Math.max(i - 1, 0)][1]], corner]));
  plot.path([fitted]);
}

function drawLives() {
  document.querySelectorAll(".life .plot").forEach((box, i) => drawLife(box, charts.lives[i]));
}

const table = document.getElementById("fleet");
const body = table?.tBodies[0];
const rows = [...(body?.rows ?? [])];
const headings = [...(table?.tHead.rows[0].cells ?? [])];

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
  if (row.cells[0].title) add(panel, "p", { class: "caution" }, row.cells[0].title);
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
// The id, the mode's name and the status. Numbers would match nearly any search for a numbered unit.
const words = rows.map((row) => plain([...row.querySelectorAll(".text, .due, .also")].map((cell) => cell.firstChild.data).join("\n")));

function search(text) {
  const wanted = plain(text).trim();
  rows.forEach((row, i) => (row.hidden = !words[i].includes(wanted)));
  const found = [...body.rows].filter((row) => !row.hidden);
  document.getElementById("count").textContent = wanted ? `${found.length} of ${rows.length}` : "";
  if (wanted && found.length) choose(found.find((row) => plain(row.cells[0].textContent) === wanted) ?? found[0]);
}

function step(event) {
  const towards = { ArrowDown: "nextElementSibling", ArrowUp: "previousElementSibling" }[event.key];
  if (!towards) return;
  event.preventDefault();
  let row = event.target[towards];
  while (row?.hidden) row = row[towards];
  if (row) {
    choose(row);
    row.focus();
  }
}

drawLives();
addEventListener("resize", drawLives);
if (table) {
  headings.forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
  document.getElementById("search").addEventListener("input", (event) => search(event.target.value));
  body.addEventListener("click", (event) => choose(event.target.closest("tr")));
  body.addEventListener("keydown", step);
  choose(rows[0]);
}
