"use strict";

const words = new Intl.Collator(undefined, { numeric: true });

function compare(one, other) {
  if ("number" in one.dataset && "number" in other.dataset) return one.dataset.number - other.dataset.number;
  return words.compare(one.textContent, other.textContent);
}

for (const heading of document.querySelectorAll("th")) {
  heading.addEventListener("click", () => {
    const body = heading.closest("table").tBodies[0];
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const cell = (row) => row.cells[heading.cellIndex];
    const isEmpty = (row) => cell(row).textContent === "";
    body.append(...[...body.rows].sort((a, b) => isEmpty(a) - isEmpty(b) || sign * compare(cell(a), cell(b))));
  });
}

// Paper cannot unfold. Long tables stay as the reader left them.
let opened = [];
addEventListener("beforeprint", () => {
  opened = [...document.querySelectorAll("details:not([open]):not(.table)")];
  for (const each of opened) each.open = true;
});
addEventListener("afterprint", () => {
  for (const each of opened) each.open = false;
});
