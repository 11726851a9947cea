// Sorting and searching for tables, and a readout and arrow keys for maps. The page reads without.
"use strict";

function make(name, properties) {
  return Object.assign(document.createElement(name), properties);
}

function sortBy(table, head) {
  const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const collator = new Intl.Collator(undefined, { numeric: true });
  const isNumber = head.classList.contains("number");
  const rows = Array.from(table.tBodies[0].rows, (row) => {
    const cell = row.cells[head.cellIndex];
    return { row, key: isNumber ? cell.dataset.rank : cell.textContent };
  });
  // Blanks come last either way.
  rows.sort((a, b) => (a.key === "") - (b.key === "") ||
    sign * (isNumber ? a.key - b.key : collator.compare(a.key, b.key)));
  const body = make("tbody");
  table.tBodies[0].remove();
  for (const { row } of rows) body.append(row);
  table.append(body);
  for (const other of table.tHead.rows[0].cells) other.removeAttribute("aria-sort");
  head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function addSorting(table) {
  for (const head of table.tHead.rows[0].cells) {
    // A real button would be missing from the heads that a printer repeats on each page.
    const button = make("span", { tabIndex: 0, textContent: head.textContent });
    button.setAttribute("role", "button");
    head.addEventListener("click", () => sortBy(table, head));
    head.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== " ") return;
      sortBy(table, head);
      event.preventDefault();
    });
    head.replaceChildren(button);
  }
}

function addSearch(table) {
  const folded = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();
  const input = make("input", { type: "search" });
  const count = make("output");
  const label = make("label", { className: "search", textContent: "Search the table below" });
  label.append(input, count);
  table.parentNode.before(label);
  input.addEventListener("input", () => {
    const wanted = folded(input.value.trim());
    const rows = Array.from(table.tBodies[0].rows);
    for (const row of rows) {
      const texts = Array.from(row.querySelectorAll(":not(.number)"), (cell) => cell.textContent);
      row.hidden = !folded(texts.join(" ")).includes(wanted);
    }
    count.value = wanted ? `${rows.filter((row) => !row.hidden).length} of ${rows.length}` : "";
  });
}

// The nearest shape that lies in a direction.
function neighbour(shapes, centres, from, [right, down]) {
  const start = centres[shapes.indexOf(from)];
  let best = from;
  let least = Infinity;
  centres.forEach((centre, k) => {
    const along = (centre.x - start.x) * right + (centre.y - start.y) * down;
    const across = Math.abs((centre.x - start.x) * down + (centre.y - start.y) * right);
    if (along > 0 && along + 2 * across < least) [best, least] = [shapes[k], along + 2 * across];
  });
  return best;
}

function addReadout(map) {
  const svg = map.querySelector("svg");
  const shapes = Array.from(svg.children);
  const hint = "Point at an area, or go to the map with Tab and move with the arrow keys.";
  const readout = make("p", { className: "readout", textContent: hint });
  const outline = document.createElementNS(svg.namespaceURI, "use");
  outline.classList.add("pointed");
  svg.append(outline);
  map.append(readout);
  const show = ({ target }) => {
    if (!shapes.includes(target)) return;
    readout.textContent = target.textContent;
    readout.classList.add("shown");
    outline.setAttribute("href", target.getAttribute("href"));
  };
  const directions = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
  const steps = { PageDown: 1, PageUp: shapes.length - 1 }; // these reach every shape
  let centres;
  map.addEventListener("pointerover", show);
  map.addEventListener("focusin", show);
  map.addEventListener("keydown", (event) => {
    const from = event.target;
    if (!shapes.includes(from) || !(event.key in directions || event.key in steps)) return;
    centres ??= shapes.map((shape) => shape.getBBox())
      .map((box) => ({ x: box.x + box.width / 2, y: box.y + box.height / 2 }));
    const to = event.key in steps
      ? shapes[(shapes.indexOf(from) + steps[event.key]) % shapes.length]
      : neighbour(shapes, centres, from, directions[event.key]);
    for (const shape of svg.querySelectorAll("[tabindex='0']")) shape.tabIndex = -1;
    to.tabIndex = 0;
    to.focus();
    event.preventDefault();
  });
}

for (const table of document.querySelectorAll("section[id^=figure] table")) {
  if (table.tBodies[0].rows.length > 1) addSorting(table);
  if (table.tBodies[0].rows.length > 5) addSearch(table);
}
document.querySelectorAll(".map").forEach(addReadout);
